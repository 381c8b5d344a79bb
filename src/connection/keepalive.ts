import { SshError } from "../base/errors.js";
import type { Settings } from "../config/settings.js";
import type { Connection } from "./connection.js";

/** ServerAliveInterval: asks a silent server for a sign of life, and gives up after ServerAliveCountMax tries. */
export function keepAlive(connection: Connection, settings: Settings): void {
  let unanswered = 0;
  connection.silence.set(settings.serverAliveInterval * 1000, () => {
    if (connection.silence.wasTouched()) unanswered = 0;
    if (++unanswered > settings.serverAliveCountMax) {
      return connection.fail(new SshError("ETIMEDOUT", `Timeout, server ${settings.hostName} not responding.`));
    }
    // Any packet will do for an answer, and the end of the connection is reported elsewhere.
    connection.request("keepalive@openssh.com").catch(() => undefined);
    connection.silence.restart();
  });
}
