import type { Endpoint, Forward } from "../config/settings.js";

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** Where a forwarded connection is to go. */
export type Destination = Address | { readonly path: string };

export function destinationOf(target: Endpoint): Destination {
  return "path" in target ? target : { host: target.host ?? "localhost", port: target.port };
}

export function sameEndpoint(a: Endpoint | undefined, b: Endpoint | undefined): boolean {
  if (a === undefined || b === undefined) return a === b;
  if ("path" in a) return "path" in b && a.path === b.path;
  return !("path" in b) && a.host === b.host && a.port === b.port;
}

export function sameForward(a: Forward, b: Forward): boolean {
  return a.side === b.side && sameEndpoint(a.listen, b.listen) && sameEndpoint(a.target, b.target);
}

/** As ssh logs it, where a path has the port -2 and SOCKS is a host of that name. */
export function showEndpoint(endpoint: Endpoint | undefined): string {
  if (endpoint === undefined) return "socks:0";
  return "path" in endpoint ? `${endpoint.path}:-2` : `${endpoint.host ?? "LOCALHOST"}:${endpoint.port}`;
}
