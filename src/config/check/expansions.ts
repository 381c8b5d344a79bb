// Errors that the resolver finds only when a host uses the line: unknown % tokens, unset variables, empty lists.
import type { Context } from "../../base/context.js";
import { connectionTokens, tokensWithoutUser } from "../connection-tokens.js";
import { rowOf } from "../keywords.js";
import { type Scope, refuse } from "../keywords/row.js";
import { type Option, type Outline, failureOf, isAboutThisMachine } from "../survey/outline.js";
import { expandTokens } from "../tokens.js";
import type { Finding } from "./finding.js";

const ANY_HOST = { h: "host", j: "", k: "host", n: "host", p: "22" };
let anyTokens: Scope["tokens"] | undefined;

function expand({ key, value }: Pick<Option, "key" | "value">, scope: Scope): void {
  const row = rowOf(key);
  if (key === "hostName") expandTokens(value as string, { h: ANY_HOST.h });
  else if (key === "user") expandTokens(value as string, tokensWithoutUser(ANY_HOST), scope.env);
  else if (key === "proxyCommand") expandTokens(value as string, { ...ANY_HOST, j: undefined, r: "user" });
  else if (key === "localCommand") expandTokens(value as string, { ...scope.tokens, T: "NONE" });
  else if (key === "connectionAttempts" && value === 0) refuse("it must be 1 or more");
  else {
    const expanded = row.expand ? row.expand(value, scope) : value;
    row.setting?.(expanded, scope);
  }
}

const EVERY_VARIABLE_SET = new Proxy({}, { get: () => "x", getOwnPropertyDescriptor: () => ({ configurable: true }) });

/** What is wrong with a value once it is expanded. With no `env`, any variable counts as set. */
export function expansionFault(
  option: Pick<Option, "key" | "value">,
  env: Context["env"] = EVERY_VARIABLE_SET,
): string | undefined {
  if (option.value === undefined) return undefined;
  const cause = failureOf(() => expand(option, { tokens: (anyTokens ??= connectionTokens(ANY_HOST, "user")), env }));
  return cause && `${rowOf(option.key).name}: ${cause}`;
}

export function* badExpansions(outline: Outline, env: Context["env"]): Generator<Finding> {
  const tokens = connectionTokens(ANY_HOST, "user");
  for (const { line, block } of outline.lines) {
    let message: string | undefined;
    if (line.kind === "match") {
      const commands = line.criteria.filter(({ name }) => name === "exec");
      message = failureOf(() => commands.forEach(({ argument }) => expandTokens(argument, tokens)));
    } else if (line.kind === "option") message = expansionFault(line, isAboutThisMachine(block) ? undefined : env);
    if (message !== undefined) yield { origin: line.origin, kind: "error", message };
  }
}
