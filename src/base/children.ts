import type { ChildProcess } from "node:child_process";

const tied = new Set<ChildProcess>();

/** Marks a child that must not outlive this program, however that ends. */
export function tieToProgram(child: ChildProcess): void {
  tied.add(child);
  child.on("exit", () => tied.delete(child)).on("error", () => tied.delete(child));
}

/** For the owner of the process, on its way out. */
export function hangUpChildren(): void {
  for (const child of tied) child.kill("SIGHUP");
}
