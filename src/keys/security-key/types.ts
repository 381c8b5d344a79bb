import type { PublicKey } from "../types.js";

/** What a FIDO key's file holds in place of a private key (PROTOCOL.u2f). */
export interface Credential {
  /** Without any certificate. */
  readonly key: PublicKey;
  readonly flags: number;
  readonly handle: Buffer;
}

export type Refusal = "pin" | "unsupported" | "absent" | "failed";

/** A signature in SSH's encoding, or why the token gave none. */
export type Outcome = Buffer | Refusal;
