// The connection that a master shares, and what the master says of it for `-O conninfo`, `-O channels` and `~I`.
import type { Context } from "../../base/context.js";
import type { Settings } from "../../config/settings.js";
import type { Connection } from "../../connection/connection.js";
import type { Forwarder } from "../../forward/forwarder.js";
import { describeConnection } from "../../session/connection-info.js";
import { channelLines, channelList } from "../../session/escapes.js";
import type { SecureTransport } from "../../transport/secure-transport.js";
import { MAX_FRAME_BYTES, type Reply } from "../messages.js";
import type { ClientSocket } from "./client-socket.js";

/** Serves the clients that bring a whole command line in place of a hello. */
export interface FrontEndService {
  /** Lets them find the master. The result undoes it. */
  announce(): () => void;
  /** Resolves when the client may be closed. The signal says that the master is closing. */
  serve(offer: Buffer, client: ClientSocket, signal: AbortSignal): Promise<void>;
}

/** The logged-in connection that a master shares, and the settings that it was made with. */
export interface MasterHost {
  readonly connection: Connection;
  readonly secure: SecureTransport | undefined;
  /** The host failed the key check. */
  readonly restricted: boolean;
  readonly forwarder: Forwarder;
  readonly settings: Settings;
  readonly context: Context;
  readonly frontEnd?: FrontEndService | undefined;
}

/** A longer reply would be no frame that a client takes. */
const MOST_TEXT_BYTES = MAX_FRAME_BYTES - 1024;

export function connectionInfo({ secure }: MasterHost): string | undefined {
  const facts = secure?.facts?.();
  return facts && describeConnection(facts);
}

export function answerInfo(subject: string, host: MasterHost, clientCount: number): Reply {
  const text =
    subject === "connection"
      ? connectionInfo(host)
      : subject === "channels"
        ? openChannels(host, clientCount)
        : undefined;
  return { type: "info", known: text !== undefined, text: text ?? "info request type not supported" };
}

/** ssh lists the clients of its control socket as channels. Ours get the numbers after the highest in use. */
function openChannels({ connection: { channels } }: MasterHost, clientCount: number): string {
  const next = Math.max(-1, ...channels.map(({ id }) => id)) + 1;
  const clients = Array.from({ length: clientCount }, (_, at) => `#${next + at} mux-control ([mux-control] I)`);
  const lines = [...channelLines(channels), ...clients];
  const text = Buffer.from(channelList(lines));
  if (text.length <= MOST_TEXT_BYTES) return text.toString();
  const whole = text.toString("utf8", 0, text.lastIndexOf("\n", MOST_TEXT_BYTES) + 1);
  return `${whole}  and more, ${lines.length} in all\r\n`;
}
