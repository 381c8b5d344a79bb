// The hosts that a config names.
import type { Context } from "../base/context.js";
import type { Entries } from "./gathered.js";
import type { ListedHost } from "./listed-host.js";
import { Directory } from "./survey/directory.js";
import { Outline } from "./survey/outline.js";

/** Throws if the config has an error. `configFile` is as -F. */
export function openDirectory(configFile: string | undefined, env: Context["env"]): Directory {
  const outline = new Outline(configFile, env);
  outline.throwIfBroken();
  return new Directory(outline, env);
}

export async function hostsIn(directory: Directory, given?: Entries): Promise<ListedHost[]> {
  const hosts: ListedHost[] = [];
  for (const [alias, { file = "", line = 0 }] of directory.aliases) {
    const { hostName, user, port, gathered } = await directory.find(alias, given);
    hosts.push({ alias, hostname: hostName, user, port, tag: gathered.given("tag") ?? null, file, line });
  }
  return hosts;
}

/** Each concrete alias once, in file order, following Include. It runs no `Match exec` and asks DNS nothing. */
export async function listHosts(configFile: string | undefined, { env }: Pick<Context, "env">): Promise<ListedHost[]> {
  return hostsIn(openDirectory(configFile, env));
}
