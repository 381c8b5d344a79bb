import { hostname } from "node:os";
import { textToBytes } from "../base/bytes.js";
import { localAccount } from "./account.js";

/** The tokens that tell of the destination, but for %r, which %C depends on. */
export type HostTokens = Readonly<Record<"h" | "j" | "k" | "n" | "p", string>>;

export function tokensWithoutUser(host: HostTokens): Readonly<Record<string, string>> {
  const { name, uid, home } = localAccount();
  const local = hostname();
  return { ...host, d: home, i: String(uid), u: name, l: local, L: local.replace(/\..*/, "") };
}

export function connectionTokens(host: HostTokens, user: string): Readonly<Record<string, string>> {
  const tokens = tokensWithoutUser(host);
  return {
    ...tokens,
    r: user,
    // Worked out when it is used, since loading node:crypto takes several milliseconds.
    get C() {
      const identity = textToBytes(`${tokens.l}${host.h}${host.p}${user}${host.j}`);
      return process.getBuiltinModule("node:crypto").createHash("sha1").update(identity).digest("hex");
    },
  };
}
