import type { Duplex } from "node:stream";
import { abortable } from "../base/abort.js";
import type { Context } from "../base/context.js";
import { errorCode, SshError } from "../base/errors.js";
import { Connection } from "../connection/connection.js";
import { connectEmbedded, embeddedContext } from "../connector/embedded.js";
import type { Link } from "../connector/link.js";
import { Forwarder } from "../forward/forwarder.js";
import { ControlClient, openFailure } from "../mux/client.js";
import { environmentFor } from "../session/request.js";
import { checkText, resolveRequest } from "./arguments.js";
import { LibraryClient } from "./client.js";
import type { Abortable, Client, ConnectOptions, PacketTransport } from "./types.js";

/** Connects as the command would: by ssh_config, through a master if one is there. The signal covers only this. */
export async function connect(destination: string, options: ConnectOptions = {}): Promise<Client> {
  return connectEmbedded(resolveRequest(destination, options), options, clientOver);
}

async function clientOver(link: Link, context: Context): Promise<Client> {
  const { connection, controlPath, settings } = link;
  const shared = controlPath !== undefined;
  const forwarder = new Forwarder(settings, context);
  forwarder.attach(link);
  void connection.closed.then(() => forwarder.close());
  if (!shared)
    await abortable(
      forwarder.startConfigured().then(() => forwarder.confirmed()),
      context.signal,
    );
  else if (settings.forwards.length > 0) {
    await (await import("./through-master.js")).forwardThroughMaster(controlPath, settings, context);
  }
  return new LibraryClient({
    connection,
    master: shared ? { path: controlPath } : undefined,
    env: environmentFor(settings, context.env),
    // A master answers the server's X11 channels itself, and would not know our cookie.
    prepare: (channel) => forwarder.prepareSession(channel, { agent: true, x11: !shared }),
    close: () => link.close(),
  });
}

/** A client over a ControlMaster's socket, in proxy mode. A stream that is handed in becomes the client's to close. */
export async function connectControl(socket: string | Duplex, { signal }: Abortable = {}): Promise<Client> {
  const path = typeof socket === "string" ? socket : undefined;
  if (typeof socket !== "object" || typeof socket?.on !== "function") checkText(socket, "A control socket's path");
  const context = embeddedContext({ signal });
  let control: ControlClient | undefined;
  try {
    control = await ControlClient.open(socket, context);
    const connection = new Connection(await abortable(control.proxy(), signal), context);
    return new LibraryClient({ connection, master: { path } });
  } catch (error) {
    control?.close();
    if (typeof socket !== "string") socket.destroy();
    throw control && errorCode(error) === "EMUX" ? error : openFailure(path ?? "stream", error);
  }
}

/** A client over a transport that is already logged in. Closing the client closes the transport. */
export function connectTransport(transport: PacketTransport): Client {
  if ((["listen", "send", "close"] as const).some((method) => typeof transport?.[method] !== "function")) {
    throw new SshError("EUSAGE", "A PacketTransport needs the methods listen, send and close");
  }
  return new LibraryClient({ connection: new Connection(transport, embeddedContext({})) });
}
