import type { Socket } from "node:net";
import { describeError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import { printableLine } from "../base/printable.js";
import type { Forward } from "../config/settings.js";
import { ChannelOpenError } from "../connection/open-error.js";
import { splice } from "../connection/splice.js";
import { openDirect } from "./direct.js";
import { type Destination, destinationOf, showEndpoint } from "./endpoint.js";
import type { ForwardLink } from "./link.js";
import { readSocksRequest } from "./socks.js";

/** Carries the connections that -L and -D listeners take to the server. */
export class LocalRelay {
  /** Sockets that have no channel yet, and so would not end with the connection. */
  private readonly waiting = new Set<Socket>();

  constructor(
    private readonly currentLink: () => ForwardLink,
    private readonly log: Logger,
  ) {}

  async relay(socket: Socket, forward: Forward): Promise<void> {
    this.waiting.add(socket.on("error", () => undefined));
    const { remoteAddress: host, remotePort: port, localPort = -2 } = socket;
    const origin = host === undefined || port === undefined ? undefined : { host, port };
    try {
      const destination = forward.target ? destinationOf(forward.target) : await askSocksClient(socket);
      const target = printableLine(showEndpoint(destination).replace(/:(-?\d+)$/, " port $1"));
      this.log.debug(`Connection to port ${localPort} forwarding to ${target} requested.`);
      const { connection, restricted } = this.currentLink();
      if (restricted) return void socket.destroy();
      const from = origin ? `, connect from ${origin.host} port ${origin.port}` : "";
      const type = "path" in destination ? "direct-streamlocal@openssh.com" : "direct-tcpip";
      const description = `${type}: listening port ${localPort} for ${target}${from}`;
      splice(await openDirect(connection, destination, { origin, description }), socket);
    } catch (error) {
      if (error instanceof ChannelOpenError) this.log.info(error.message);
      else this.log.debug(`Dropped a forwarded connection: ${describeError(error)}`);
      socket.destroy();
    } finally {
      this.waiting.delete(socket);
    }
  }

  close(): void {
    for (const socket of this.waiting) socket.destroy();
  }
}

/** Like ssh, it grants the request before the server has tried it: a failure shows as a close. */
async function askSocksClient(socket: Socket): Promise<Destination> {
  const { destination, granted } = await readSocksRequest(socket);
  socket.write(granted);
  return destination;
}
