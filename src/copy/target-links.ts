// The target's links that stand where the source has a folder: which are followed, refused, or replaced.
import { dirname } from "node:path/posix";
import { privacy } from "../platform/index.js";
import { FileError, tolerate } from "../sftp/errors.js";
import { childOf, pathBelow } from "../sftp/paths.js";
import { type Attributes, kindOf } from "../sftp/store.js";
import type { Job } from "./job.js";
import { folded } from "./rules.js";

/** Linux gives up on a path after so many links. */
const MAX_LINKS = 40;

/** A folder of the source, and the one in the target that it fills. */
export interface Pair {
  readonly source: string;
  /** Its path as the exclude rules see it, with a slash at the end; "" for the folder that the user named. */
  readonly relative: string;
  readonly path: string;
}

/** A folder or link of the target that a link's path passes through. */
interface Step {
  readonly path: string;
  readonly isFolder: boolean;
}

/** A link that can be followed. Its `path` is that of the folder behind it, with no link in it. */
export interface Route extends Pair {
  readonly before: Attributes;
  /** Only in a sync. */
  readonly steps: readonly Step[];
}

export class TargetLinks {
  private readonly followed: Route[] = [];

  constructor(
    private readonly job: Job,
    private readonly rootPath: string,
  ) {}

  /** Whether a link is held to the folder that the user named, and to the exclude rules. A server may have planted it. */
  get areConfined(): boolean {
    return !this.job.from.isLocal || this.job.options.sync === true;
  }

  isBehindOne(path: string): boolean {
    return this.followed.some((route) => pathBelow(route.path, path) !== undefined);
  }

  isNeededByOne(path: string): boolean {
    return this.followed.some(({ steps }) => steps.some((step) => step.path === path));
  }

  /**
   * Finds the folder behind a link. Links are made only after a walk, so this one was there before it. A confined link
   * must not lead out of `top`, even to a folder beside that. Undefined if the link should give way.
   */
  async trace(link: Pair, top: Pair | undefined): Promise<Route | undefined> {
    const { to, options, results, isWanted } = this.job;
    const refuse = (which: string): never => {
      throw new FileError(
        "ENOTDIR",
        link.path,
        `A folder cannot be copied onto a symbolic link that ${which}`,
        to.host,
      );
    };
    if (results.linksMade.has(folded(link.path))) refuse("this copy made");
    const rootPath = top?.path ?? this.rootPath;
    const realRoot = await to.realpath(rootPath || ".");
    const steps = options.sync && top ? await this.stepsOf(link.path, top, realRoot) : [];
    const before = steps && (await to.stat(link.path).catch(tolerate));
    if (!steps || !before || kindOf(before) !== "folder") return undefined;
    const real = await to.realpath(link.path);
    // Some servers' realpath only tidies the text.
    const isResolved = kindOf(await to.lstat(real)) === "folder";
    const inside = isResolved ? pathBelow(realRoot, real) : undefined;
    if (inside === undefined) {
      if (this.areConfined || results.linksMade.size > 0) refuse("leads out of the target");
      await refuseIfPlanted(this.job, link.path);
      return { ...link, path: real, before, steps };
    }
    const path = childOf(rootPath, inside);
    if (options.sync && top && (await this.kindGivenTo(path, top))) return undefined;
    if (this.areConfined && top) {
      for (const part of pathsTo(inside)) {
        if (!(await isWanted(childOf(top.source, part), part, true))) refuse(`leads into ${part}, which is excluded`);
      }
    }
    return { ...link, path, before, steps };
  }

  /** False if a sync cannot follow both this link and those before it, since one would change what another fills or needs. */
  async claim(route: Route): Promise<boolean> {
    if (!this.job.options.sync) return true;
    const disturbs = async (one: Route, other: Route): Promise<boolean> => {
      for (const step of other.steps) if (await this.replaces(one, step)) return true;
      return one !== other && (await this.kindGivenTo(other.path, one)) !== undefined;
    };
    for (const other of [route, ...this.followed]) {
      if ((await disturbs(route, other)) || (await disturbs(other, route))) return false;
    }
    this.followed.push(route);
    return true;
  }

  /** Resolves a link a name at a time. Undefined if the sync replaces a step, so that the link would lead elsewhere. */
  private async stepsOf(link: string, top: Pair, realRoot: string): Promise<Step[] | undefined> {
    const { to, toWindows } = this.job;
    const steps: Step[] = [];
    const names: string[] = [];
    let here = dirname(childOf(realRoot, pathBelow(top.path, link) ?? ""));
    let links = 0;
    const read = async (path: string): Promise<void> => {
      const text = (await to.readlink(path).catch(tolerate)) ?? "";
      const [start = ""] = (toWindows ? /^\/?([a-z]:[/\\])?/i : /^\/?/).exec(text) ?? [];
      if (start) here = start.replace("\\", "/");
      if (++links <= MAX_LINKS) names.unshift(...text.slice(start.length).split(toWindows ? /[/\\]/ : "/"));
    };
    await read(link);
    for (let name; (name = names.shift()) !== undefined;) {
      if (name === "..") here = dirname(here);
      if (["", ".", ".."].includes(name)) continue;
      const real = childOf(here, name);
      const kind = kindOf((await to.lstat(real).catch(tolerate)) ?? {});
      const inside = pathBelow(realRoot, real);
      if (inside) {
        const step = { path: childOf(top.path, inside), isFolder: kind === "folder" };
        for (const pair of [top, ...this.followed]) if (await this.replaces(pair, step)) return undefined;
        steps.push(step);
      }
      if (kind === "link") await read(real);
      else if (kind === "folder") here = real;
      else break;
    }
    return steps;
  }

  private async replaces(pair: Pair, { path, isFolder }: Step): Promise<boolean> {
    const kind = await this.kindGivenTo(path, pair);
    return kind !== undefined && (kind !== "folder" || !isFolder);
  }

  /** The kind of what the pair's source copies to a path of the target. Undefined if it copies nothing there. */
  private async kindGivenTo(path: string, pair: Pair): Promise<ReturnType<typeof kindOf>> {
    const { from, options, isWanted } = this.job;
    const rest = pathBelow(pair.path, path);
    if (rest === undefined) return undefined;
    let kind: ReturnType<typeof kindOf> = "folder";
    for (const part of pathsTo(rest)) {
      if (kind !== "folder") return undefined;
      const source = childOf(pair.source, part);
      kind = kindOf((await from[options.followLinks ? "stat" : "lstat"](source).catch(tolerate)) ?? {});
      if (!kind || !(await isWanted(source, pair.relative + part, kind === "folder"))) return undefined;
    }
    return kind;
  }
}

/** For "a/b", "a" and "a/b". */
function pathsTo(relative: string): string[] {
  const names = relative.split("/").filter(Boolean);
  return names.map((_, at) => names.slice(0, at + 1).join("/"));
}

/** In a sticky folder that all may write to, anyone could have planted a link. The system's own check ends with a stat. */
export async function refuseIfPlanted({ to }: Job, path: string): Promise<void> {
  const [link, { mode = 0, uid }] = await Promise.all([to.lstat(path), to.stat(dirname(path))]);
  if ((mode & 0o1002) === 0o1002 && link.uid !== uid && !(to.isLocal && privacy.isOwn(link))) {
    throw new FileError("EACCES", path, "It is a link in a folder that others may write to", to.host);
  }
}
