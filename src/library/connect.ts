// `connect` and `connectControl`, which are loaded on first use.
import { randomUUID } from "node:crypto";
import type { Duplex } from "node:stream";
import { abortable } from "../base/async.js";
import type { Context } from "../base/context.js";
import { errorCode } from "../base/errors.js";
import { Connection } from "../connection/connection.js";
import { connectEmbedded, embeddedContext } from "../connector/embedded.js";
import type { Link } from "../connector/link.js";
import { Forwarder } from "../forward/forwarder.js";
import { ControlClient, openFailure } from "../mux/client/client.js";
import { environmentFor } from "../session/request.js";
import { MAY_BE_IMPOSTOR, doubtAbout } from "../session/sudo.js";
import { checkOptions, checkText } from "./arguments.js";
import { LibraryClient } from "./client.js";
import { resolveRequest } from "./config.js";
import { checkPlace, destinationOptions, refuseSsh2Names } from "./connect-options.js";
import type { SessionHost } from "./session.js";
import type { Abortable, ConnectOptions, FullClient, Logging } from "./types.js";

export async function connect(destination: string, options: ConnectOptions): Promise<FullClient> {
  // A string or a list in this place has never been an error.
  checkOptions(typeof options === "function" ? options : {}, "connect");
  refuseSsh2Names(destination, options);
  const { signal, prompter, log } = options;
  return connectEmbedded(
    resolveRequest(destination, options),
    {
      signal,
      prompter,
      log,
      destination: destinationOptions(options),
      checkSettings: (settings, context) => checkPlace(destination, options, settings, context.log),
    },
    clientOver,
  );
}

/** What each session on a link starts with. The forwarder closes with the link. */
export function sessionSetUp(
  link: Link,
  context: Context,
): Omit<SessionHost, "openChannel"> & { forwarder: Forwarder } {
  const forwarder = new Forwarder(link.settings, context);
  forwarder.attach(link);
  void link.connection.closed.then(() => forwarder.close());
  return {
    forwarder,
    doubt: doubtAbout(link),
    env: environmentFor(link.settings, context.env),
    // A master answers the server's X11 channels itself, and would not know our cookie.
    prepare: (channel) => forwarder.prepareSession(channel, { agent: true, x11: link.controlPath === undefined }),
  };
}

async function clientOver(link: Link, context: Context): Promise<FullClient> {
  const { connection, controlPath, settings } = link;
  const { forwarder, ...sessions } = sessionSetUp(link, context);
  if (controlPath === undefined) {
    const confirmed = forwarder.startConfigured().then(() => forwarder.confirmed());
    await abortable(confirmed, context.signal);
  } else if (settings.forwards.length > 0) {
    await (await import("./through-master.js")).forwardThroughMaster(controlPath, settings, context);
  }
  return new LibraryClient({
    ...sessions,
    connection,
    log: context.log,
    identity: `${settings.user}@${settings.hostName}`,
    restricted: link.restricted,
    master: controlPath === undefined ? undefined : { path: controlPath },
    close: () => link.close(),
  });
}

export async function connectControl(
  socket: string | Duplex,
  { signal, log }: Abortable & Logging,
): Promise<FullClient> {
  const path = typeof socket === "string" ? socket : undefined;
  if (typeof socket !== "object" || typeof socket?.on !== "function") checkText(socket, "A control socket's path");
  const context = embeddedContext({ signal, log });
  let control: ControlClient | undefined;
  try {
    control = await ControlClient.open(socket, context);
    const connection = new Connection(await abortable(control.proxy(), signal), context);
    return new LibraryClient({
      connection,
      log: context.log,
      identity: path ?? randomUUID(),
      restricted: control.restricted,
      doubt: control.restricted ? MAY_BE_IMPOSTOR : undefined,
      master: { path },
    });
  } catch (error) {
    control?.close();
    if (typeof socket !== "string") socket.destroy();
    throw control && errorCode(error) === "EMUX" ? error : openFailure(path ?? "stream", error);
  }
}
