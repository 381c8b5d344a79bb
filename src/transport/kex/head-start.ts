import { openSshRelease } from "../quirks.js";
import { KEX_METHODS } from "./methods.js";
import type { KexMethod, KeyShare } from "./types.js";

/** Makes the key share that will probably be needed while the server's proposal is on its way. */
export class HeadStart {
  private readonly shares = new Map<KexMethod, Promise<KeyShare>>();
  private scheduled: NodeJS.Immediate | undefined;

  constructor(private readonly wanted: readonly string[]) {}

  /** The work waits a turn of the event loop, in case the proposal is here already. */
  guess(serverVersion = ""): void {
    clearImmediate(this.scheduled);
    this.scheduled = setImmediate(() => {
      const release = openSshRelease(serverVersion);
      const name = this.wanted.find((candidate) => release === 0 || release >= firstReleaseWith(candidate));
      const method = KEX_METHODS.get(name ?? "");
      if (method?.makeShare === undefined || this.shares.has(method)) return;
      const share = method.makeShare();
      share.catch(() => undefined);
      this.shares.set(method, share);
    });
  }

  stop(): void {
    clearImmediate(this.scheduled);
  }

  /** A share that has never been used. Undefined for a method that cannot make one yet. */
  take(method: KexMethod): Promise<KeyShare> | undefined {
    const share = this.shares.get(method) ?? method.makeShare?.();
    this.shares.clear();
    return share;
  }
}

/** The first OpenSSH to offer an exchange by default, where that is recent. */
function firstReleaseWith(name: string): number {
  return name.startsWith("mlkem") ? 909 : name.startsWith("sntrup") ? 900 : 0;
}
