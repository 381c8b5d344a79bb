import type { Socket } from "node:net";
import type { Context } from "../base/context.js";
import { describeError } from "../base/errors.js";
import type { Settings } from "../config/settings.js";

/** The default for bulk traffic: the lowest priority. */
const CS1 = 0x20;
/** Setting a socket option costs a short command a tenth of its time, and that mark only matters to long ones. */
const DEFAULT_MARK_DELAY_MS = 1000;

/** IPQoS. */
export function markTraffic(socket: Socket, settings: Settings, { log }: Context, interactive: boolean): void {
  const value = settings.ipQos[interactive ? "interactive" : "bulk"];
  if (value === undefined) return;
  const mark = (): void => {
    import("../os/socket-options.js")
      .then(({ setTypeOfService }) => socket.destroyed || setTypeOfService(socket, value))
      .catch((error: unknown) => log.verbose(`IPQoS is not applied: ${describeError(error)}`));
  };
  if (interactive || value !== CS1) return mark();
  const timer = setTimeout(mark, DEFAULT_MARK_DELAY_MS);
  socket.once("close", () => clearTimeout(timer));
}
