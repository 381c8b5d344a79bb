import type { Origin } from "../shapes.js";

export interface Finding {
  readonly origin: Origin;
  /** An "error" stops a connection. The others do not. */
  readonly kind: "error" | "unused" | "key" | "include" | "obsolete" | "risky";
  readonly message: string;
}

/** A line's keyword, as it was written. */
export function keywordOf({ text }: Origin): string {
  return /\w+/.exec(text)?.[0] ?? text;
}
