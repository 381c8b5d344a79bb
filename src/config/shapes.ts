/** Where a forward listens or connects. A listener's `host` is absent when the user gave none. */
export type Endpoint = { readonly host?: string; readonly port: number } | { readonly path: string };

export interface Forward {
  readonly side: "local" | "remote";
  readonly listen: Endpoint;
  /** Absent for SOCKS: `-D`, and `-R` with a port alone. */
  readonly target?: Endpoint;
}

export interface JumpHost {
  readonly user?: string;
  readonly host: string;
  readonly port?: number;
}

/** Where a value was given: a line of a file, or, with no file, the command line. */
export interface Origin {
  readonly file?: string;
  readonly line?: number;
  /** The line or the flag, as it was written. */
  readonly text: string;
}
