import { silentLogger } from "../base/logger.js";
import { isRecordable, readKnownHosts } from "./known-hosts.js";

/** The hosts that known_hosts files name in the clear, without their ports. Patterns and hashed names are left out. */
export function listKnownHostNames(paths: readonly string[]): string[] {
  const names = paths
    .flatMap((path) => readKnownHosts(path, silentLogger()))
    .filter(({ marker }) => marker !== "revoked")
    .flatMap(({ hosts }) => hosts.split(","))
    .map((name) => name.replace(/^\[(.+)\]:\d+$/, "$1"))
    .filter(isRecordable);
  return [...new Set(names)];
}
