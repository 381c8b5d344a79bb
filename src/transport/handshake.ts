import type { Duplex } from "node:stream";
import { onAbort } from "../base/abort.js";
import type { Context } from "../base/context.js";
import type { Settings } from "../config/settings.js";
import type { PublicKey } from "../keys/types.js";
import { EncryptedTransport } from "./encrypted-transport.js";
import { clientVersion } from "./greeting.js";
import type { SecureTransport } from "./secure-transport.js";

export interface TransportOptions {
  readonly settings: Settings;
  readonly context: Context;
  /** The server as messages name it: "192.0.2.1 port 22". */
  readonly peer: string;
  /** The address that was dialled; there is none behind a proxy. */
  readonly address?: string;
  readonly hostKeyAlgorithms: readonly string[];
  /** Rejects unless the key, which the server has proved that it holds, is trusted for this host. */
  verifyHostKey(key: PublicKey): Promise<void>;
}

/**
 * Runs the first key exchange on a stream that `sendGreeting` has written to, and that may still be connecting.
 * The stream is the transport's from here on: it is destroyed on failure.
 */
export async function startTransport(stream: Duplex, options: TransportOptions): Promise<SecureTransport> {
  options.context.log.debug(`Local version string ${clientVersion(options.settings)}`);
  const transport = new EncryptedTransport(stream, options);
  const release = onAbort(options.context.signal, (error) => transport.fail(error));
  try {
    await transport.established.promise;
    return transport;
  } finally {
    release();
  }
}
