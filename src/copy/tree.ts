// Carries out a plan: files first, many at once, then links, then deletions, and last the folders' modes and times.
// Links come after files so that nothing is ever written through a link that this copy has made.
import { Semaphore } from "../base/async.js";
import { FileError, aboutFile, succeeds, tolerate } from "../sftp/errors.js";
import { childOf, isPlainName, scratchPathIn } from "../sftp/paths.js";
import { reasonFor } from "../sftp/protocol.js";
import { type Attributes, type Entry, MAX_DEPTH, kindOf } from "../sftp/store.js";
import { FileCopy } from "./file.js";
import { type Item, Folder, keepAttributes, oldOf } from "./folder.js";
import type { Job } from "./job.js";
import { clearLeftovers, clearStrays, partialNamesOf } from "./partial-file.js";
import { Plan, Workers } from "./plan.js";
import { OWNER_ALL, fileMode, folded, hasRightMode, haveSameSize, haveSameTime } from "./rules.js";

/** How far the walk may run ahead of the copying. The totals of a larger tree are not known until near its end. */
const MAX_QUEUED_FILES = 8192;
const REMOVALS_AT_ONCE = 128;

export class TreeCopy {
  readonly plan: Plan;
  private readonly places = new Semaphore(MAX_QUEUED_FILES);
  private readonly files: Workers<Item>;
  private readonly links: { readonly item: Item; readonly text: string }[] = [];
  /** Files and links whose names are those of folders in the target. Undefined once those have been deleted. */
  private blocked: Item[] | undefined = [];

  constructor(
    private readonly job: Job,
    private readonly root: Folder,
    /** Settles once the root's leftovers are known, where the plan does not list it. */
    private readonly searching?: Promise<unknown>,
  ) {
    const { results } = job;
    results.progress.totalsKnown = false;
    this.plan = new Plan(job, root, (item) => this.queue(item));
    this.files = new Workers(job.filesAtOnce, async (item) => {
      this.places.release();
      if (!results.fatal) await this.settle(item).catch(results.fail);
      results.report();
    });
  }

  /** Does all that has been added to the plan, but for the root's own mode and times. */
  async run(): Promise<void> {
    const { job, plan } = this;
    await plan.done();
    job.results.progress.totalsKnown = true;
    await this.finishFilesAndLinks();
    const blocked = this.blocked ?? [];
    this.blocked = undefined;
    if (job.options.delete && plan.found > 0) await this.deleteSurplus(blocked);
    for (const item of blocked) await this.queue(item);
    await this.finishFilesAndLinks();

    await this.forEach(
      plan.folders.filter(({ willBeShut }) => !willBeShut),
      (folder) => folder.finish(),
    );
    for (const folder of plan.folders.filter(({ willBeShut }) => willBeShut).reverse()) await folder.finish();
    job.results.throwIfStopped();
  }

  private async forEach<Task>(tasks: readonly Task[], work: (task: Task) => Promise<unknown>): Promise<void> {
    const { results, filesAtOnce } = this.job;
    const workers = new Workers<Task>(filesAtOnce, async (task) => {
      if (!results.fatal) await work(task).catch(results.fail);
    });
    for (const task of tasks) workers.add(task);
    await workers.done();
  }

  private async queue(item: Item): Promise<void> {
    const { job } = this;
    const { attributes, old, folder } = item;
    // The usual file of a second sync is done with here, so that it never counts in the totals.
    if (this.looksSame(item, old) && hasRightMode(job, attributes, old) && !folder.leftovers) {
      job.results.unchanged++;
      return;
    }
    await this.places.acquire();
    this.expect(item, 1);
    this.files.add(item);
  }

  private looksSame({ attributes }: Item, old: Attributes | undefined): old is Attributes {
    const { sync, checksum } = this.job.options;
    if (!sync || checksum || kindOf(attributes) === "link") return false;
    return haveSameSize(attributes, old) && haveSameTime(attributes, old);
  }

  private expect({ attributes }: Item, sign: 1 | -1): void {
    const { progress } = this.job.results;
    progress.totalFiles += sign;
    if (kindOf(attributes) !== "link") progress.totalBytes += sign * (attributes.size ?? 0);
  }

  /** Compares a file or link with what has its name, and does what is due. */
  private async settle(item: Item): Promise<void> {
    const { job } = this;
    const { to, options, results } = job;
    const { attributes, folder, name } = item;
    const target = folder.pathOf(name);
    const old = await oldOf(job, item);
    const oldKind = old && kindOf(old);
    if (oldKind === "folder" && options.delete && this.blocked && !folder.facts.isBehindLink) {
      this.expect(item, -1);
      return void this.blocked.push(item);
    }
    if (oldKind === "folder") {
      const why = options.delete ? ", and not all of it may be deleted" : "";
      throw new FileError("EISDIR", target, reasonFor("EISDIR") + why, to.host);
    }
    if (oldKind === "special") throw new FileError("EEXIST", target, "Not replaced, as it is a special file", to.host);
    if (kindOf(attributes) === "link") return this.settleLink(item, oldKind === "link");

    const size = attributes.size ?? 0;
    const isSame =
      this.looksSame(item, old) ||
      (options.checksum && haveSameSize(attributes, old) && (await job.digests.areSame(item.source, target, size)));
    if (isSame && old) await this.touchUp(item, old);
    else if (options.dryRun) this.pretend(item, size);
    else {
      await folder.unlock();
      // An earlier partial file may be using the room that this one needs.
      if (folder.leftovers) await this.clearStale(item);
      let isFirstTry = true;
      await job.diskFull.run(size, () => {
        // A try that failed has taken itself out of the total.
        if (!isFirstTry) results.progress.totalBytes += size;
        isFirstTry = false;
        return new FileCopy(job, item).run();
      });
    }
    await this.searching;
    if (folder.leftovers) await clearLeftovers(job, item, isSame ? [] : [partialNamesOf(job, item).own]);
  }

  private clearStale(item: Item): Promise<void> {
    return clearLeftovers(this.job, item, Object.values(partialNamesOf(this.job, item)));
  }

  /** Gives a file whose contents are right its mode and time. */
  private async touchUp(item: Item, old: Attributes): Promise<void> {
    const { job } = this;
    const { attributes, folder, name } = item;
    this.expect(item, -1);
    job.results.unchanged++;
    const isRight = hasRightMode(job, attributes, old);
    if (isRight && (haveSameTime(attributes, old) || attributes.mtime === undefined)) return;
    if (job.options.dryRun) return job.results.change("chmod", folder.facts.shown + name);
    const [target, mode] = [folder.pathOf(name), isRight ? undefined : fileMode(job, attributes, old)];
    await keepAttributes(
      job,
      target,
      job.to.setAttributes(target, { mode, atime: attributes.atime, mtime: attributes.mtime }),
    );
  }

  private pretend({ folder, name }: Item, size: number): void {
    const { results } = this.job;
    results.progress.files++;
    results.progress.bytes += size;
    results.change("copy", folder.facts.shown + name);
  }

  private async settleLink(item: Item, isOntoLink: boolean): Promise<void> {
    const { from, to, options, results } = this.job;
    const compares = isOntoLink && (options.sync === true || options.checksum === true);
    const [text, oldText] = await Promise.all([
      from.readlink(item.source),
      compares ? to.readlink(item.folder.pathOf(item.name)).catch(tolerate) : undefined,
    ]);
    if (text === oldText) {
      this.expect(item, -1);
      results.unchanged++;
    } else if (options.dryRun) this.pretend(item, 0);
    else {
      this.plan.hold(item.source + text);
      this.links.push({ item, text });
    }
  }

  private async finishFilesAndLinks(): Promise<void> {
    const { job } = this;
    await this.files.done();
    await this.forEach(this.links.splice(0), async ({ item, text }) => {
      await item.folder.unlock();
      job.results.linksMade.add(folded(item.folder.pathOf(item.name)));
      await job.diskFull.run(0, () => makeLink(job, item, text));
      job.results.progress.files++;
      job.results.report();
    });
  }

  private async deleteSurplus(blocked: readonly Item[]): Promise<void> {
    const { job, plan, root } = this;
    if (!plan.isWhole) {
      const note = "Nothing was deleted, as some of the tree could not be listed or entered";
      return job.results.warn(aboutFile(job.to.host, root.facts.path, note));
    }
    await this.forEach([...plan.surplus, ...(await this.withoutFilled(blocked))], async (item) => {
      if (await this.remove(item, 0)) item.old = undefined;
    });
    const untidy = [root, ...plan.folders].filter(
      ({ leftovers, facts }) => leftovers && facts.source && !facts.isBehindLink,
    );
    await this.forEach(untidy, (folder) => clearStrays(job, folder, true));
  }

  /**
   * A source may have a link and a folder under one name, or under two that the target takes for one. If the link
   * replaced that folder, the folder's mode would then be set through it.
   */
  private async withoutFilled(blocked: readonly Item[]): Promise<Item[]> {
    const twins = new Map(blocked.map(({ folder, name }): [string, string[]] => [folded(folder.pathOf(name)), []]));
    if (twins.size > 0) for (const { facts } of this.plan.folders) twins.get(folded(facts.path))?.push(facts.path);
    const free: Item[] = [];
    for (const item of blocked) {
      const path = item.folder.pathOf(item.name);
      const verdicts = (twins.get(folded(path)) ?? []).map((twin) => areApart(this.job, path, twin));
      if ((await Promise.all(verdicts)).every(Boolean)) free.push(item);
    }
    return free;
  }

  /** Removes what has the item's name, but for what is excluded, or serves a link that was followed. True if all of it went. */
  private async remove(item: Item, depth: number): Promise<boolean> {
    const { job } = this;
    const { to, options, results } = job;
    const [path, shown] = [item.folder.pathOf(item.name), item.folder.facts.shown + item.name];
    results.throwIfStopped();
    if (item.old && kindOf(item.old) === undefined) item.look = "unsure";
    const old = await oldOf(job, item);
    if (!old) return item.look === "sure";
    const isFolder = kindOf(old) === "folder";
    if (this.plan.links.isBehindOne(path)) return false;
    if (!(await job.isWanted(item.source, shown, isFolder))) return false;
    if (isFolder && !(await this.empty(item, old, depth))) return false;
    if (this.plan.links.isNeededByOne(path)) return false;
    if (options.dryRun) results.change("delete", isFolder ? `${shown}/` : shown);
    else {
      await item.folder.unlock();
      try {
        await (isFolder ? to.rmdir(path) : to.unlink(path));
      } catch (error) {
        // A host that shares the disk may have been quicker.
        if (!(error instanceof FileError) || error.code !== "ENOENT") throw error;
      }
    }
    results.deleted++;
    return true;
  }

  private async empty(item: Item, before: Attributes, depth: number): Promise<boolean> {
    const { job } = this;
    const { to, options, results } = job;
    const path = item.folder.pathOf(item.name);
    if (depth >= MAX_DEPTH) throw new FileError("ELOOP", path, `Folders nest deeper than ${MAX_DEPTH}`, to.host);
    const folder = new Folder(job, { path, shown: `${item.folder.facts.shown}${item.name}/`, before });
    const mode = (before.mode ?? OWNER_ALL) & 0o7777;
    const isLocked = (mode & OWNER_ALL) !== OWNER_ALL && !options.dryRun;
    if (isLocked) await to.setAttributes(path, { mode: mode | OWNER_ALL }).catch(tolerate);
    const entries: Entry[] = [];
    const failure = await job.targetHandles.list(path, (batch) => {
      for (const entry of batch) entries.push(entry);
      return true;
    });
    if (failure) results.fail(failure);
    let isEmpty = !failure;
    const look = to.isOrdered ? "sure" : "unsure";
    const removeEntry = async ({ name, attributes: old }: Entry): Promise<void> => {
      const inner: Item = { source: childOf(item.source, name), attributes: {}, folder, name, old, look };
      const isGone = isPlainName(name) && (await this.remove(inner, depth + 1).catch(results.fail));
      isEmpty &&= isGone === true;
    };
    while (entries.length > 0) await Promise.all(entries.splice(-REMOVALS_AT_ONCE).map(removeEntry));
    if (isLocked) await to.setAttributes(path, { mode }).catch(tolerate);
    return isEmpty;
  }
}

/** Two paths with one folded form are apart if, where they first differ, the target lists both names. */
async function areApart({ targetHandles }: Job, one: string, other: string): Promise<boolean> {
  const [parts, otherParts] = [one.split("/"), other.split("/")];
  const at = parts.findIndex((part, index) => part !== otherParts[index]);
  if (at < 0) return false;
  const unseen = new Set([parts[at], otherParts[at]]);
  await targetHandles.list(`${parts.slice(0, at).join("/")}/`, (batch) => {
    for (const { name } of batch) unseen.delete(name);
    return unseen.size > 0;
  });
  return unseen.size === 0;
}

async function makeLink({ to }: Job, { folder, name, attributes, old }: Item, text: string): Promise<void> {
  const target = folder.pathOf(name);
  const make = async (path: string): Promise<void> => {
    await to.symlink(text, path);
    await to.setLinkTimes(path, attributes).catch(tolerate);
  };
  try {
    if (!old) return await make(target);
  } catch (error) {
    // Something may have taken the name since the walk: another copy, or a file that the source lists under it too.
    const there = tolerate(error) ?? (await to.lstat(target).catch(tolerate));
    if (!there) throw await to.explain(error);
    if (kindOf(there) === "folder") throw new FileError("EISDIR", target, reasonFor("EISDIR"), to.host);
  }
  if (await folder.takesPartials()) {
    const hidden = scratchPathIn(folder.facts.path);
    // If no link can be made, what has the name stays.
    await make(hidden).catch(async (error: unknown) => {
      throw error instanceof FileError
        ? await to.explain(new FileError(error.code, target, error.reason, to.host))
        : error;
    });
    // ProFTPD's rename would move what the link leads to.
    if (to.isOrdered && (await succeeds(to.rename(hidden, target)))) return;
    await to.unlink(hidden).catch(tolerate);
  }
  await to.unlink(target);
  await make(target);
}
