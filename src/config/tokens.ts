import type { Context } from "../base/context.js";
import { SshError } from "../base/errors.js";

type Tokens = Readonly<Record<string, string | undefined>>;

const TOKEN = /%[^]?/g;
const VARIABLE = /\$\{[^}]*\}?/g;
const TOKEN_OR_VARIABLE = /%[^]?|\$\{[^}]*\}?/g;

function refuse(cause: string, template: string): never {
  throw new SshError("ECONFIG", `${cause} in "${template}"`);
}

function tokenValue(token: string, tokens: Tokens, template: string): string {
  if (token === "%%") return "%";
  if (token === "%") refuse("invalid format: a % with no letter", template);
  return tokens[token.charAt(1)] ?? refuse(`unknown key ${token}`, template);
}

function variableName(variable: string, template: string): string {
  if (!variable.endsWith("}")) refuse("environment variable is missing its closing '}'", template);
  return variable.slice(2, -1) || refuse("zero-length environment variable", template);
}

function variableValue(variable: string, env: Context["env"], template: string): string {
  const name = variableName(variable, template);
  return (Object.hasOwn(env, name) ? env[name] : undefined) ?? refuse(`env var ${variable} has no value`, template);
}

/** Replaces % tokens and, given `env`, `${VAR}`, in one pass: what they stand for is never expanded again. */
export function expandTokens(template: string, tokens: Tokens, env?: Context["env"]): string {
  return template.replace(env ? TOKEN_OR_VARIABLE : TOKEN, (found) =>
    env && found.startsWith("$") ? variableValue(found, env, template) : tokenValue(found, tokens, template),
  );
}

/** Replaces `${VAR}` alone. */
export function expandVariables(template: string, env: Context["env"]): string {
  return template.replace(VARIABLE, (found) => variableValue(found, env, template));
}
