// Checks of the library's arguments, since callers in plain JavaScript get no help from the types.
import { SshError } from "../base/errors.js";
import type { Address } from "./types.js";

/** sshd's limit for a packet. */
const MAX_TEXT_BYTES = 256 * 1024;

/** sshd drops the whole connection for a NUL in a command, a name or a path, and for one that fits no packet. */
export function checkText(text: unknown, what: string): asserts text is string {
  if (typeof text !== "string" || text.includes("\0")) {
    throw new SshError("EUSAGE", `${what} must be a string with no NUL in it`);
  }
  if (Buffer.byteLength(text) > MAX_TEXT_BYTES) throw new SshError("EUSAGE", `${what} must be 256 KiB at most`);
}

/** ssh2 takes a callback in this place, and node-ssh a list of arguments. With `known`, other names are refused. */
export function checkOptions(options: unknown, method: string, known?: readonly string[]): void {
  if (typeof options === "function") throw new SshError("EUSAGE", `${method} takes no callback: it returns a promise`);
  if (typeof options !== "object" || options === null || Array.isArray(options)) {
    const advice = /^(run|exec)/.test(method) ? ' Give a command its arguments as in ["echo", "a"].' : "";
    throw new SshError("EUSAGE", `The options of ${method} must be an object.${advice}`);
  }
  const unknown = known && Object.keys(options).find((name) => !known.includes(name));
  if (unknown) throw new SshError("EUSAGE", `${method} has no option ${unknown}: it takes ${known.join(", ")}`);
}

const warned = new Set<string>();

/** For a mistake that cannot be refused, since programs that make it have always run. Each is named once. */
export function warnOnce(message: string, code: string): void {
  if (!warned.has(message)) process.emitWarning(`tssh: ${message}`, { code });
  warned.add(message);
}

export function warnOfIgnored(options: object, method: string, names: readonly string[]): void {
  for (const name of names) {
    if ((options as Record<string, unknown>)[name]) warnOnce(`${method} ignores ${name}`, "TSSH_IGNORED_OPTION");
  }
}

/** For a function that comes after the options, as ssh2 has it. */
export function warnOfCallback(given: readonly unknown[], method: string): void {
  if (!given.some((argument) => typeof argument === "function")) return;
  warnOnce(`${method} ignores a callback: it returns a promise`, "TSSH_IGNORED_OPTION");
}

export function checkInteger(value: number, lowest: number, highest: number, what: string): void {
  if (!Number.isInteger(value) || value < lowest || value > highest) {
    throw new SshError("EUSAGE", `${what} must be a whole number from ${lowest} to ${highest}, not ${value}`);
  }
}

export function checkAddress(address: Address, lowestPort: number): void {
  if (typeof address !== "object" || address === null) {
    throw new SshError("EUSAGE", "An address must be { host, port } or { path }");
  }
  if ("path" in address) return checkText(address.path, "A socket's path");
  if (address.host === undefined) warnOfIgnored(address, "an address", ["hostname"]);
  checkText(address.host ?? "", "A host");
  checkInteger(address.port, lowestPort, 0xffff, "A port");
}
