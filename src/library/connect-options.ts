// The options of `connect`: what they become for the connector, and what is done with those meant for ssh2.
import { Duplex } from "node:stream";
import { SshError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import type { Settings } from "../config/settings.js";
import type { DestinationOptions } from "../connector/link.js";
import { fingerprint } from "../keys/fingerprint.js";
import { type HostKeys, PinnedKeys } from "../trust/pinned-keys.js";
import { checkText } from "./arguments.js";
import { LibraryClient } from "./client.js";
import type { ConnectOptions, HostKeyCheck } from "./types.js";

export function destinationOptions(options: ConnectOptions): DestinationOptions {
  const { privateKey, passphrase, password, hostKey, via } = options;
  for (const [name, value] of Object.entries({ privateKey, passphrase })) {
    if (value === undefined || typeof value === "string" || value instanceof Uint8Array) continue;
    throw new SshError("EUSAGE", `${name} must be a string or bytes`);
  }
  if (password !== undefined) checkText(password, "password");
  if (via instanceof Duplex && via.readableEncoding)
    throw new SshError("EUSAGE", "via must give bytes, and has an encoding");
  return {
    credentials:
      (privateKey ?? passphrase ?? password) === undefined ? undefined : { privateKey, passphrase, password },
    hostKeys: hostKey === undefined ? undefined : typeof hostKey === "function" ? asking(hostKey) : listed(hostKey),
    via: via === undefined || via instanceof Duplex ? via : LibraryClient.carrierOf(via),
  };
}

function listed(given: string | readonly string[]): readonly string[] {
  const texts = [given].flat();
  for (const text of texts) checkText(text, "hostKey");
  // A bad one is to be refused before anything is dialled.
  new PinnedKeys(texts);
  return texts;
}

/** An answer that is neither `true` nor keys is a refusal, so a function that forgets to return trusts no one. */
function asking(check: HostKeyCheck): HostKeys {
  return async (key, { hostName: host, port }) => {
    const shown = {
      host,
      port,
      fingerprint: fingerprint(key),
      key: `${key.plainType} ${key.plainBlob.toString("base64")}`,
    };
    const answer: unknown = await check(shown);
    if (answer === true) return [fingerprint(key)];
    const texts = [answer || []].flat();
    if (texts.every((text) => typeof text === "string")) return texts;
    throw new SshError("EUSAGE", "hostKey's function must give true, false, or the keys that the host may have");
  };
}

const IN_DESTINATION = 'the destination, as in connect("user@host")';
const keywords = (...names: string[]): string => `options: { ${names.join(", ")} }`;

/** To pass over one of these would skip a check, or log in as someone else or by another route. */
const REFUSED: Readonly<Record<string, string>> = {
  username: IN_DESTINATION,
  hostVerifier: "hostKey",
  privateKeyPath: keywords("IdentityFile"),
  algorithms: keywords("KexAlgorithms", "Ciphers", "MACs", "HostKeyAlgorithms"),
  authHandler: keywords("PreferredAuthentications"),
  sock: "via",
};

/** These are harmless while they agree with the destination, as in `connect(settings.host, settings)`. */
const PLACE = { host: IN_DESTINATION, hostname: IN_DESTINATION, user: IN_DESTINATION, port: keywords("Port") };

const IGNORED: Readonly<Record<string, string>> = {
  hostHash: "hostKey",
  agent: keywords("IdentityAgent"),
  agentForward: keywords("ForwardAgent"),
  compress: keywords("Compression"),
  tryKeyboard: "password or prompter",
  onKeyboardInteractive: "prompter",
  keepaliveInterval: `${keywords("ServerAliveInterval")}, in seconds`,
  keepaliveCountMax: keywords("ServerAliveCountMax"),
  readyTimeout: "signal: AbortSignal.timeout(ms)",
  timeout: "signal: AbortSignal.timeout(ms)",
  forceIPv4: keywords("AddressFamily"),
  forceIPv6: keywords("AddressFamily"),
  localAddress: keywords("BindAddress"),
  localPort: keywords("ProxyCommand"),
  localHostname: keywords("HostbasedAuthentication"),
  localUsername: keywords("HostbasedAuthentication"),
  ident: keywords("VersionAddendum"),
  debug: "log",
};

function adviceOn(options: object, table: Readonly<Record<string, string>>): string[] {
  const given = Object.entries(options).filter(([name, value]) => value && Object.hasOwn(table, name));
  return given.map(([name]) => `For ${name}, use ${table[name]}.`);
}

function refuse(advice: readonly string[]): void {
  if (advice.length > 0) throw new SshError("EUSAGE", ["connect does not take ssh2's options.", ...advice].join(" "));
}

export function refuseSsh2Names(destination: unknown, options: object): void {
  if (typeof destination === "object" && destination) refuse(adviceOn(destination, { ...PLACE, ...REFUSED }));
  const [misspelt] =
    Object.entries(options).find(([name, value]) => value && name !== "hostKey" && /^host_?keys?$/i.test(name)) ?? [];
  if (misspelt) throw new SshError("EUSAGE", `connect has no option ${misspelt}: use hostKey`);
  if (adviceOn(options, REFUSED).length > 0) refuse(adviceOn(options, { ...PLACE, ...REFUSED }));
}

/** Refuses a host, user or port among the options that is not the one about to be dialled. */
export function checkPlace(destination: string, options: object, settings: Settings, log: Logger): void {
  const hosts = [destination, settings.host, settings.hostName];
  const actual = { host: hosts, hostname: hosts, user: [settings.user], port: [String(settings.port)] };
  const differing = Object.entries(actual).filter(([name, values]) => {
    const given = (options as Record<string, unknown>)[name];
    return (typeof given === "string" || typeof given === "number") && given && !values.includes(String(given));
  });
  refuse(adviceOn(Object.fromEntries(differing), PLACE));
  for (const advice of adviceOn(options, IGNORED)) log.info(`connect ignores an option of ssh2's. ${advice}`);
}
