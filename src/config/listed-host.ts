// Apart from hosts.ts, so that the library's declarations do not reach into the config's.
export interface ListedHost {
  readonly alias: string;
  readonly hostname: string;
  readonly user: string;
  readonly port: number;
  readonly tag: string | null;
  /** Where the first Host line that names it is. */
  readonly file: string;
  readonly line: number;
}
