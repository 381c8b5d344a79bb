import type { Writable } from "node:stream";
import { version } from "../../package.json";
import { textToBytes } from "../base/bytes.js";
import type { Settings } from "../config/settings.js";

type GreetingSettings = Pick<Settings, "versionAddendum">;

/** Our identification line (RFC 4253 §4.2), without its line end. */
export function clientVersion({ versionAddendum }: GreetingSettings): string {
  return `SSH-2.0-tssh_${version}${versionAddendum ? ` ${versionAddendum}` : ""}`;
}

/** Loads no cryptography, so the server can start on its side while ours loads. */
export function sendGreeting(stream: Writable, settings: GreetingSettings): void {
  // A failure before the transport listens is no crash: the transport finds it in `stream.errored`.
  stream.on("error", () => undefined);
  stream.write(textToBytes(`${clientVersion(settings)}\r\n`));
}
