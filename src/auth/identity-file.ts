import type { Context } from "../base/context.js";
import { describeError, errorCode, SshError } from "../base/errors.js";
import type { Settings } from "../config/settings.js";
import type { Agent } from "../keys/agent.js";
import { type KeyText, parseKeyFile, parsePublicKeyFile, readKeyText } from "../keys/files/key-file.js";
import type { KeyFile, UnlockedKey } from "../keys/files/types.js";
import { type PrivateKey, softwareSigner } from "../keys/private-key.js";
import type { Signer } from "../keys/signer.js";
import type { PublicKey } from "../keys/types.js";
import type { Identity, OpenedKey } from "./identity.js";
import type { Secrets } from "./secrets.js";

export interface KeyAccess {
  readonly settings: Settings;
  readonly context: Context;
  readonly secrets: Secrets;
  readonly agent: Agent | undefined;
}

const NO_PASSPHRASE = Buffer.alloc(0);

/** An IdentityFile or CertificateFile. It is read once, so it may be a pipe. */
export class IdentityFile implements Identity {
  readonly source = "file";
  key: PublicKey | undefined;
  private contents: KeyText | undefined;
  private file: KeyFile | undefined;
  /** Why there is no `file`. */
  private failure: unknown;
  private unlocking: Promise<UnlockedKey | undefined> | undefined;

  private constructor(
    readonly name: string,
    readonly explicit: boolean,
    private readonly access: KeyAccess,
  ) {}

  /** The public key is the file itself, or else the .pub beside it, or else what the private key shows. */
  static async load(path: string, explicit: boolean, access: KeyAccess): Promise<IdentityFile> {
    const identity = new IdentityFile(path, explicit, access);
    try {
      identity.contents = readKeyText(path);
      identity.key = parsePublicKeyFile(identity.contents.text);
      identity.file = await parseKeyFile(identity.contents.text);
    } catch (error) {
      identity.failure = error;
    }
    identity.key ??= readPublicKey(`${path}.pub`) ?? identity.file?.publicKey;
    return identity;
  }

  get absent(): boolean {
    return errorCode(this.failure) === "ENOENT";
  }

  async open(): Promise<OpenedKey | undefined> {
    const { log } = this.access.context;
    if (this.absent) {
      log.write(this.explicit ? "INFO" : "DEBUG3", `no such identity: ${this.name}: No such file or directory`);
      return undefined;
    }
    try {
      const unlocked = await this.unlock();
      if (unlocked && !this.matches(unlocked.key))
        throw new SshError("EKEY", "private key contents do not match public");
      return unlocked && this.opened(unlocked);
    } catch (error) {
      if (!(error instanceof SshError) || error.code === "ECONFIG") throw error;
      log.error(`Load key "${this.name}": ${error.message}`);
      return undefined;
    }
  }

  async openUnattended(): Promise<OpenedKey | undefined> {
    if (this.file?.encrypted !== false || this.contents?.exposedMode !== undefined) return undefined;
    const unlocked = await this.unlock().catch(() => undefined);
    return unlocked && "keyObject" in unlocked.key && this.matches(unlocked.key) ? this.opened(unlocked) : undefined;
  }

  private matches({ publicKey }: PrivateKey): boolean {
    return this.key?.plainBlob.equals(publicKey.plainBlob) ?? true;
  }

  private async unlock(): Promise<UnlockedKey | undefined> {
    const { contents, file, access } = this;
    if (contents?.exposedMode !== undefined) {
      access.context.log.error(exposureWarning(this.name, contents.exposedMode));
      throw new SshError("EKEY", "bad permissions");
    }
    if (contents === undefined || file === undefined) throw new SshError("EKEY", describeError(this.failure));
    return (this.unlocking ??= file.encrypted
      ? import("./passphrase.js").then(({ unlockOnce }) => unlockOnce(this.name, contents.text, file, access))
      : file.unlock(NO_PASSPHRASE));
  }

  private opened(unlocked: UnlockedKey): OpenedKey {
    const accepted = async (): Promise<void> => {
      if (this.access.settings.addKeysToAgent.mode === "no") return;
      await (await import("./add-to-agent.js")).addToAgent(this.name, unlocked, this.access);
    };
    return { key: unlocked.key.publicKey, signer: signerFor(unlocked.key, this.name, this.access), accepted };
  }
}

function signerFor(key: PrivateKey, path: string, { settings, context }: KeyAccess): Signer {
  if ("keyObject" in key) return softwareSigner(key);
  return {
    async sign(data) {
      const { signWithSecurityKey } = await import("../keys/security-key/sign.js");
      return signWithSecurityKey(key, path, data, settings, context);
    },
  };
}

export function readPublicKey(path: string): PublicKey | undefined {
  try {
    return parsePublicKeyFile(readKeyText(path).text);
  } catch {
    return undefined;
  }
}

function exposureWarning(path: string, mode: number): string {
  const rule = "@".repeat(59);
  return [
    rule,
    "@         WARNING: UNPROTECTED PRIVATE KEY FILE!          @",
    rule,
    `Permissions 0${mode.toString(8).padStart(3, "0")} for '${path}' are too open.`,
    "Nobody else may have access to a private key: chmod 600 mends that.",
    "This private key will be ignored.",
  ].join("\n");
}
