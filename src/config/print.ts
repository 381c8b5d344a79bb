import type { Finished } from "./finish.js";
import { KEYS, type Key, type Values, rowOf } from "./keywords.js";

/** The text that -G prints after a keyword: one string for each line. */
export function printedValues(key: Key, values: Values): readonly string[] {
  const printed = rowOf(key).print(values[key]) ?? [];
  return typeof printed === "string" ? [printed] : printed;
}

/** The output of -G. */
export function formatConfig({ subject, values }: Finished): string {
  const lines = KEYS.flatMap((key) => printedValues(key, values).map((text) => `${key.toLowerCase()} ${text}\n`));
  return `host ${subject.host}\n${lines.join("")}`;
}
