import type { Socket } from "node:net";
import type { Context } from "../base/context.js";
import type { Settings } from "../config/settings.js";
import type { SecureTransport } from "../transport/secure-transport.js";
import type { Dialogue, Verdict } from "./dialogue.js";
import type { Keyring } from "./keyring.js";
import { publicKeyMethod } from "./publickey.js";
import type { Secrets } from "./secrets.js";

/** What a method is given to work with. */
export interface Login {
  readonly settings: Settings;
  readonly context: Context;
  readonly secure: SecureTransport;
  /** Absent behind a proxy or a jump host. */
  readonly socket: Socket | undefined;
  /** The host's key has changed, and the user's settings let the connection go on. */
  readonly restricted: boolean;
  readonly dialogue: Dialogue;
  readonly keyring: Keyring;
  readonly secrets: Secrets;
}

/** One method's state in one login. */
export interface LoginMethod {
  /** Makes one attempt, through to its verdict. Undefined, with no answer owed, when nothing is left to try. */
  attempt(): Promise<Verdict | undefined>;
  /** Some method has had a partial success. */
  restart?(): void;
  /** Called when the login ends, however it does. */
  close?(): void;
}

export interface MethodRow {
  readonly name: string;
  enabled(login: Login): boolean;
  /** Called when the method is first needed. */
  start(login: Login): LoginMethod | Promise<LoginMethod>;
}

/** In the default order. */
const METHODS: readonly MethodRow[] = [
  {
    name: "gssapi-keyex",
    enabled: ({ secure }) => secure.gss !== undefined,
    start: async (login) => (await import("./gssapi.js")).gssapiKeyexMethod(login),
  },
  {
    name: "gssapi-with-mic",
    enabled: ({ settings }) => settings.gssapiAuthentication,
    start: async (login) => (await import("./gssapi.js")).gssapiWithMicMethod(login),
  },
  {
    name: "hostbased",
    enabled: ({ settings }) => settings.hostbasedAuthentication,
    start: async (login) => (await import("./hostbased.js")).hostbasedMethod(login),
  },
  {
    name: "publickey",
    enabled: ({ settings }) => settings.pubkeyAuthentication !== "no",
    start: publicKeyMethod,
  },
  {
    name: "keyboard-interactive",
    enabled: ({ settings, restricted }) =>
      settings.kbdInteractiveAuthentication &&
      !restricted &&
      (!settings.batchMode || (settings.passwordCommand ?? settings.otpCommand) !== undefined),
    start: async (login) => (await import("./keyboard-interactive.js")).keyboardInteractiveMethod(login),
  },
  {
    name: "password",
    enabled: ({ settings, restricted }) =>
      settings.passwordAuthentication && !restricted && (!settings.batchMode || settings.passwordCommand !== undefined),
    start: async (login) => (await import("./password.js")).passwordMethod(login),
  },
];

/** The methods that the settings allow, the most preferred first. */
export function methodsFor(login: Login): MethodRow[] {
  const names = new Set(login.settings.preferredAuthentications ?? METHODS.map(({ name }) => name));
  return [...names].flatMap((name) => METHODS.filter((row) => row.name === name && row.enabled(login)));
}
