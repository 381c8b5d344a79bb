// Where each of a host's settings came from.
import type { Entries } from "../gathered.js";
import { KEYS, type Key, type Values, rowOf } from "../keywords.js";
import { printedValues } from "../print.js";
import type { Origin } from "../shapes.js";

export interface ExplainedSetting {
  readonly keyword: string;
  /** As -G prints them: several, for a keyword that accumulates. */
  readonly values: readonly string[];
  readonly origins: readonly Origin[];
  /** The lines and flags that applied too, and lost. */
  readonly beaten: readonly Origin[];
}

function valuesOf(key: Key, values: Values): readonly string[] {
  const printed = printedValues(key, values);
  if (printed.length === 0) return ["none"];
  // -G has "true" for the "yes" of some keywords, but a config is what people have in mind here.
  const value = values[key];
  return value === "yes" || value === "no" ? [value] : printed;
}

/** Each setting that a line or a flag gave. */
export function explainSettings(entries: Entries, values: Values): ExplainedSetting[] {
  return KEYS.flatMap((key) => {
    const entry = entries[key];
    if (entry === undefined) return [];
    return { keyword: rowOf(key).name, values: valuesOf(key, values), origins: entry.origins, beaten: entry.beaten };
  });
}
