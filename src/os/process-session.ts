// What a process does to outlive the command that started it.
import { closeSync, readdirSync } from "node:fs";
import { fcntl, systemCall } from "./libc.js";

const F_GETFD = 1;
const FD_CLOEXEC = 1;

const setsid = systemCall<[]>("int setsid()");

/** Gives up the controlling terminal, so that its keys and its closing send this process no signal. */
export function leaveTerminalSession(): void {
  setsid();
}

/** Closes what the caller left open above `last`, such as a lock or a pipe. All that Node opens is close-on-exec. */
export function closeInherited(last: number): void {
  for (const descriptor of readdirSync("/dev/fd").map(Number)) {
    try {
      if (descriptor > last && !(fcntl(descriptor, F_GETFD) & FD_CLOEXEC)) closeSync(descriptor);
    } catch {
      // It was the listing's own.
    }
  }
}
