import type { Channel, ChannelOptions } from "../connection/channel.js";
import type { Connection } from "../connection/connection.js";
import { Writer } from "../wire/writer.js";
import type { Address, Destination } from "./endpoint.js";

/** What ssh reports for a connection that did not come from a TCP port. */
const NO_ORIGIN: Address = { host: "127.0.0.1", port: 65535 };

/** Opens a channel that the server connects to a host and port (RFC 4254 §7.2) or to a Unix socket. */
export function openDirect(
  connection: Connection,
  destination: Destination,
  options: ChannelOptions & { readonly origin?: Address; readonly signal?: AbortSignal } = {},
): Promise<Channel> {
  if ("path" in destination) {
    const fields = new Writer().string(destination.path).string("").uint32(0);
    return connection.openChannel("direct-streamlocal@openssh.com", fields.finish(), options);
  }
  const { origin = NO_ORIGIN } = options;
  const fields = new Writer().string(destination.host).uint32(destination.port).string(origin.host).uint32(origin.port);
  return connection.openChannel("direct-tcpip", fields.finish(), options);
}
