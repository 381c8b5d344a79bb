import type { Settings } from "../config/settings.js";
import { fingerprint } from "../keys/fingerprint.js";
import type { Signer } from "../keys/signer.js";
import type { PublicKey } from "../keys/types.js";

export interface OpenedKey {
  readonly key: PublicKey;
  readonly signer: Signer;
  /** Called when the server has shown that it takes the key. */
  accepted?(): Promise<void>;
}

/** A key that a login may offer. */
export interface Identity {
  /** The file's path, or the comment that the agent or token has for the key. */
  readonly name: string;
  readonly source: "file" | "agent" | "token";
  /** The user named it, as opposed to a default. */
  readonly explicit: boolean;
  /** Absent for a file that is missing, is damaged or encrypts its public half. */
  readonly key?: PublicKey;
  /** A file that does not exist. */
  readonly absent?: boolean;
  /** Gets ready to sign, asking for what that takes. Undefined, with the cause logged, if it cannot. */
  open(): Promise<OpenedKey | undefined>;
  /** The same, but only if it takes no passphrase, confirmation or touch. It asks and logs nothing. */
  openUnattended?(): Promise<OpenedKey | undefined>;
}

/** One line about a key, as ssh has it in its log and for -Z. */
export function describeIdentity({ name, key, explicit, source }: Identity, settings: Settings): string {
  const notes = [
    explicit && "explicit",
    source === "token" && "token",
    source !== "token" && key?.plainType.startsWith("sk-") && "authenticator",
    source === "agent" && "agent",
  ];
  const what = key ? `${key.label} ${fingerprint(key, settings.fingerprintHash)}` : "";
  return [name, what, ...notes.filter(Boolean)].join(" ");
}
