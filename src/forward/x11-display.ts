import { existsSync } from "node:fs";
import type { Destination } from "./endpoint.js";

const FIRST_X11_PORT = 6000;

export interface Display {
  /** Where the X server listens. */
  readonly destination: Destination;
  readonly screen: number;
  /** What xauth calls it. */
  readonly xauthName: string;
}

/** Reads $DISPLAY: `[host]:number[.screen]`, or the path of a socket as XQuartz sets it. */
export function parseDisplay(display: string): Display | undefined {
  // A leading dash would be an option to xauth.
  const match = /^(?!-)([\w./:-]*):(\d{1,5})(?:\.(\d{1,5}))?$/.exec(display);
  if (match === null) return undefined;
  const [, host = "", digits = "", screenDigits = "0"] = match;
  const [number, screen] = [Number(digits), Number(screenDigits)];
  // A display that sshd itself forwards is listed under the machine's own name.
  const xauthName = display.replace(/^localhost:/, "unix:");
  if (host.startsWith("/") && existsSync(`${host}:${digits}`)) {
    return { destination: { path: `${host}:${digits}` }, screen, xauthName };
  }
  if (host === "" || host === "unix") return { destination: { path: `/tmp/.X11-unix/X${number}` }, screen, xauthName };
  const port = FIRST_X11_PORT + number;
  return port > 0xffff ? undefined : { destination: { host, port }, screen, xauthName };
}
