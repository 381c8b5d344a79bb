/** What a server's identification line says of its habits. */
interface Quirks {
  /** Exchanges that it offers but gets wrong. */
  readonly brokenExchanges: readonly string[];
  /** The largest Diffie-Hellman group that it can be asked for. */
  readonly largestGroupBits: number;
  readonly canRekey: boolean;
  readonly toleratesPipelining: boolean;
}

export function quirksOf(serverVersion: string): Quirks {
  const software = serverVersion.replace(/^SSH-[^-]*-/, "");
  const openSsh = openSshRelease(serverVersion);
  return {
    // These two releases encode one shared secret in 512 wrongly.
    brokenExchanges: /^OpenSSH_6\.(5|6(?!\.1))/.test(software) ? ["curve25519-sha256@libssh.org"] : [],
    largestGroupBits: software.startsWith("Cisco-1.") ? 4096 : 8192,
    canRekey: !software.startsWith("Sun_SSH_1.0"),
    toleratesPipelining: openSsh >= 800,
  };
}

/** 902 for OpenSSH 9.2, and 0 for other software. */
export function openSshRelease(serverVersion: string): number {
  const [, major = 0, minor = 0] = /^SSH-[^-]*-OpenSSH_(\d+)\.(\d+)/.exec(serverVersion) ?? [];
  return Number(major) * 100 + Number(minor);
}
