import { SshError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";

/** Logs why a host is refused. The error has the line that scripts match, and the reason as its cause. */
export function refusal(log: Logger, reason: string, level: "ERROR" | "DEBUG1" = "ERROR"): SshError {
  log.write(level, reason);
  return new SshError("EHOSTKEY", "Host key verification failed.", { cause: new Error(reason) });
}
