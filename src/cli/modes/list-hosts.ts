import type { Context } from "../../base/context.js";
import { hostsIn, openDirectory } from "../../config/hosts.js";
import type { Invocation } from "../flags.js";
import { asJson, shown } from "../presentation.js";
import { printOut } from "../write-all.js";

/** --list-hosts */
export async function printHosts({ configFile, given, long }: Invocation, { env }: Context): Promise<number> {
  const directory = openDirectory(configFile, env);
  if (long.json) printOut(asJson(await hostsIn(directory, given)));
  else printOut([...directory.aliases.keys()].map((alias) => `${shown(alias)}\n`).join(""));
  return 0;
}
