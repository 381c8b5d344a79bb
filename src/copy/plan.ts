// Plans a copy: walks the source, filters it, and compares it with the target. Files are handed on as they are found.
import { deferred } from "../base/async.js";
import { SshError } from "../base/errors.js";
import { FileError, aboutFile, badName, tolerate } from "../sftp/errors.js";
import { childOf, isPlainName, pathBelow, stemOf } from "../sftp/paths.js";
import { type Entry, MAX_DEPTH, kindOf } from "../sftp/store.js";
import { type Item, Folder, type Listing, MAX_SEARCHED_ENTRIES, makeFolder, mayBeFolder, oldOf } from "./folder.js";
import type { Job } from "./job.js";
import { clearStrays } from "./partial-file.js";
import { folded, windowsObjection } from "./rules.js";
import { type Pair, type Route, TargetLinks } from "./target-links.js";

/** For listings in hand, and for the folders, links and surplus names that are remembered to the end. */
const MAX_HELD_BYTES = 2 ** 30;
const ENTRY_BYTES = 256;
const LARGE_PLAN_ENTRIES = 10_000;
/** Files at once, for each folder that is listed at once. */
const FILES_PER_LISTER = 4;

/** Runs tasks in order, so many at once. A task must not reject. */
export class Workers<Task> {
  private queue: (Task | undefined)[] = [];
  private next = 0;
  private running = 0;
  private idle = deferred();

  constructor(
    private readonly most: () => number,
    private readonly work: (task: Task) => Promise<void>,
  ) {}

  add(task: Task): void {
    this.queue.push(task);
    if (this.running < this.most()) void this.run();
  }

  async done(): Promise<void> {
    if (this.running > 0) await this.idle.promise;
  }

  private async run(): Promise<void> {
    this.running++;
    for (let task; this.running <= this.most() && (task = this.queue[this.next]) !== undefined;) {
      this.queue[this.next++] = undefined;
      if (this.next * 2 >= this.queue.length) [this.queue, this.next] = [this.queue.slice(this.next), 0];
      await this.work(task);
    }
    if (--this.running > 0) return;
    this.idle.resolve();
    this.idle = deferred();
  }
}

/** Where the walk is in the source. */
interface Place {
  readonly source: string;
  /** Its path below the folder that the user named, with a slash at the end; "" for that folder. */
  readonly relative: string;
  readonly depth: number;
  /** The real paths of the folders from which a link was followed on the way here. */
  readonly linkedFrom: readonly string[];
  /** The folder that the user named, once the walk is in it. */
  readonly top?: Pair | undefined;
}

/** A folder of the source whose name is a link's in the target. */
interface Crossing {
  readonly item: Item;
  readonly place: Place;
}

export class Plan {
  /** Below the root, each after the one that holds it. */
  readonly folders: Folder[] = [];
  /** What the target has and the source lacks, each with the path that it would have there. Only with `delete`. */
  readonly surplus: Item[] = [];
  readonly links: TargetLinks;
  /** False if any of the source could not be listed. */
  isWhole = true;
  /** How many files, links and folders were found and wanted. */
  found = 0;
  private heldBytes = 0;
  private listed = 0;
  private readonly crossings: Crossing[] = [];
  private readonly listers: Workers<() => Promise<void>>;

  constructor(
    private readonly job: Job,
    private readonly root: Folder,
    /** Gets each file and link. The walk waits for it. */
    private readonly take: (item: Item) => Promise<void>,
  ) {
    const run = async (task: () => Promise<void>): Promise<void> =>
      job.results.fatal ? undefined : task().catch(this.miss);
    this.listers = new Workers(() => job.filesAtOnce() / FILES_PER_LISTER, run);
    this.links = new TargetLinks(job, root.facts.path);
  }

  /** Adds what the user named, under the item's name in the root. */
  async addNamed(item: Item): Promise<void> {
    await this.add(item, { source: item.source, relative: "", depth: 1, linkedFrom: [] });
  }

  /** Adds what is in a folder to the root. */
  addContents(source: string): void {
    const top = { source, relative: "", path: this.root.facts.path };
    this.listers.add(() => this.walk({ source, relative: "", depth: 0, linkedFrom: [], top }, this.root));
  }

  /** The target's links are judged last and in order, so that every run follows the same ones. */
  async done(): Promise<void> {
    const { listers, links } = this;
    for (await listers.done(); this.crossings.length > 0; await listers.done()) {
      const round = this.crossings.splice(0).sort((one, other) => (one.item.source < other.item.source ? -1 : 1));
      const routes = new Map<Item, Route | undefined>();
      for (const { item, place } of round) {
        const link = { source: item.source, relative: place.relative, path: item.folder.pathOf(item.name) };
        listers.add(async () => void routes.set(item, await links.trace(link, place.top)));
      }
      await listers.done();
      for (const { item, place } of round.filter(({ item }) => routes.has(item))) {
        const route = routes.get(item);
        const isFollowed = route !== undefined && (await links.claim(route).catch(this.miss));
        if (isFollowed !== undefined) listers.add(() => this.fill(item, place, isFollowed ? route : undefined));
      }
    }
  }

  /** Counts memory that the plan holds, or with `sign` -1 has let go. */
  hold(text: string, entries = 1, sign = 1): void {
    if ((this.heldBytes += sign * (text.length + entries * ENTRY_BYTES)) <= MAX_HELD_BYTES) return;
    throw new SshError("ELIMIT", "The list of what to copy takes more than the limit of 1 GiB");
  }

  /** Refuses a name that would mean something else in the target. */
  checkName({ folder, name, source }: Pick<Item, "folder" | "name" | "source">): void {
    const objection = this.job.toWindows && windowsObjection(name, (folder.names ??= new Map<string, string>()));
    if (objection) throw new FileError("EINVAL", source, `Not copied. ${objection}`, this.job.from.host);
  }

  private readonly miss = (error: unknown): void => {
    this.isWhole = false;
    this.job.results.fail(error);
  };

  /** `place` is the item's own, for when it is a folder. */
  private async add(item: Item, place: Place): Promise<void> {
    const { from, results } = this.job;
    const kind = kindOf(item.attributes);
    if (kind === "special")
      return results.warn(aboutFile(from.host, item.source, "Passed over, as it is a special file"));
    this.found++;
    if (kind !== "folder") return this.take(item);
    if (place.depth > MAX_DEPTH) {
      throw new SshError(
        "ELIMIT",
        aboutFile(from.host, item.source, `Folders nest deeper than the limit of ${MAX_DEPTH}`),
      );
    }
    this.hold(item.source, 2);
    this.listers.add(async () => {
      if (kindOf((await oldOf(this.job, item)) ?? {}) === "link") this.crossings.push({ item, place });
      else await this.fill(item, place);
    });
  }

  private async fill(item: Item, place: Place, route?: Route): Promise<void> {
    const shown = `${item.folder.facts.shown}${item.name}/`;
    // Outside a sync, the folder behind a link may be anywhere, and keeps its own mode.
    const source = this.job.options.sync ? item.attributes : undefined;
    const folder = route
      ? new Folder(this.job, { path: route.path, before: route.before, shown, source, isBehindLink: true })
      : await this.enter(item, place, shown);
    this.folders.push(folder);
    const top = place.top ?? { source: item.source, relative: "", path: folder.facts.path };
    await this.walk({ ...place, top }, folder);
  }

  private async walk(place: Place, folder: Folder): Promise<void> {
    const { job } = this;
    const { options, results } = job;
    // All of a listing is read first, since a server may allow only one handle.
    const batches: (readonly Entry[])[] = [];
    const keep = (batch: readonly Entry[]): boolean => {
      for (const { name } of batch) this.hold(name);
      if ((this.listed += batch.length) > LARGE_PLAN_ENTRIES) results.notePlanIsLarge();
      batches.push(batch);
      return !results.fatal;
    };
    const [failure, listing] = await Promise.all([
      job.sourceHandles.list(place.source, keep, true),
      folder.list(options.sync ? Infinity : MAX_SEARCHED_ENTRIES),
    ]);
    if (failure) this.miss(failure);
    await clearStrays(job, folder);

    const present = new Present(job, folder, listing);
    for (let batch; (batch = batches.shift());) {
      // One that cannot be looked at is asked about again, and its failure shows then.
      const describe = async ({ name, attributes }: Entry): Promise<Entry> => {
        const isDescribed = kindOf(attributes) !== undefined || !isPlainName(name);
        const found = isDescribed ? attributes : await job.from.lstat(childOf(place.source, name)).catch(tolerate);
        return { name, attributes: found ?? {} };
      };
      for (const entry of await Promise.all(batch.map(describe))) {
        results.throwIfStopped();
        this.hold(entry.name, 1, -1);
        await this.addEntry(place, folder, entry, present).catch(this.miss);
      }
    }
    if (folder !== this.root) folder.names = undefined;

    if (!options.delete || folder.facts.isBehindLink) return;
    if (listing.failure) results.fail(listing.failure);
    for (const [name, old] of listing.entries) {
      this.hold(name);
      this.surplus.push({
        source: childOf(place.source, name),
        attributes: {},
        folder,
        name,
        old,
        look: present.trust,
      });
    }
  }

  private async addEntry(place: Place, folder: Folder, entry: Entry, present: Present): Promise<void> {
    const { from, options, results, isWanted } = this.job;
    const { name } = entry;
    if (!isPlainName(name)) throw badName(from.host, place.source, name);
    const [source, relative] = [childOf(place.source, name), place.relative + name];
    // This also keeps a server from aiming at the hidden files of this very copy.
    if (stemOf(name) !== undefined)
      return results.warn(aboutFile(from.host, source, "Passed over, as it is a partial file"));
    const { old, look } = await present.claim(name);

    let attributes = kindOf(entry.attributes) ? entry.attributes : await from.lstat(source);
    const isFollowed = options.followLinks === true && kindOf(attributes) === "link";
    if (isFollowed) attributes = (await from.stat(source).catch(tolerate)) ?? attributes;
    const isFolder = kindOf(attributes) === "folder";
    if (!(await isWanted(source, relative, isFolder))) return;
    const actual = await this.excludedBehindLink(place, folder, name, isFolder);
    if (actual) {
      throw new FileError("EACCES", source, `A link in the target leads it to ${actual}, which is excluded`, from.host);
    }
    if (isFollowed && kindOf(attributes) === "link")
      throw new FileError("ENOENT", source, "The link leads nowhere", from.host);

    const item = { source, attributes, folder, name, old, look };
    try {
      this.checkName(item);
    } catch (error) {
      return results.fail(error);
    }
    const linkedFrom = isFollowed && isFolder ? await this.checkForLoop(place, source) : place.linkedFrom;
    await this.add(item, { source, relative: `${relative}/`, depth: place.depth + 1, linkedFrom, top: place.top });
  }

  /** Where a name really is in the target, if a confined link has led there past the exclude rules. */
  private async excludedBehindLink(
    { top }: Place,
    folder: Folder,
    name: string,
    isFolder: boolean,
  ): Promise<string | undefined> {
    if (!top || !folder.facts.isBehindLink || !this.links.areConfined) return undefined;
    const actual = pathBelow(top.path, folder.pathOf(name));
    return !actual || (await this.job.isWanted(childOf(top.source, actual), actual, isFolder)) ? undefined : actual;
  }

  private async checkForLoop(place: Place, link: string): Promise<string[]> {
    const { from } = this.job;
    const [here, there] = await Promise.all([from.realpath(place.source), from.realpath(link)]);
    const linkedFrom = [...place.linkedFrom, here];
    if (linkedFrom.every((path) => pathBelow(there, path) === undefined)) return linkedFrom;
    throw new FileError("ELOOP", link, "The link leads to a folder that holds it", from.host);
  }

  /** Finds or makes the folder that an item's contents go into. */
  private async enter(item: Item, place: Place, shown: string): Promise<Folder> {
    const { job } = this;
    const { to, options, results } = job;
    const path = item.folder.pathOf(item.name);
    const facts = { path, shown, source: item.attributes, isBehindLink: item.folder.facts.isBehindLink };
    let { old } = item;
    for (let isFirstTry = true; ; isFirstTry = false) {
      if (old && mayBeFolder(old)) return new Folder(job, { ...facts, before: old, isNew: item.folder.facts.isNew });
      if (old && (!options.sync || !isFirstTry || kindOf(old) === "special")) {
        const what = kindOf(old) === "link" ? "symbolic link that leads to no folder" : "file";
        throw new FileError("ENOTDIR", path, `A folder cannot be copied onto a ${what}`, to.host);
      }
      // Rules may want a folder and exclude a file of its name, as "*" and "!*/" do.
      const isExcluded =
        old &&
        (!(await job.isWanted(item.source, place.relative.slice(0, -1), false)) ||
          (await this.excludedBehindLink(place, item.folder, item.name, false)));
      if (isExcluded) throw new FileError("EEXIST", path, "Not replaced by a folder, as it is excluded", to.host);
      if (options.dryRun) results.change("copy", shown);
      else await item.folder.unlock();
      if (old && !options.dryRun) await to.unlink(path);
      old = await makeFolder(job, path, item.attributes);
      if (!old) return new Folder(job, { ...facts, before: undefined });
    }
  }
}

/** The names in a folder of the target. Those that no source claims are left in the listing. */
class Present {
  /** Some servers list a link as what it leads to. */
  readonly trust: Item["look"];
  /** The names that differ from their folded forms, by those. */
  private unfolded: Map<string, string> | undefined;
  /** The folded forms of the names that have been taken out of the listing. */
  private readonly claimed = new Set<string>();

  constructor(
    private readonly job: Job,
    private readonly folder: Folder,
    private readonly listing: Listing,
  ) {
    this.trust = job.to.isOrdered ? "sure" : "unsure";
  }

  async claim(name: string): Promise<Pick<Item, "old" | "look">> {
    const { entries, isWhole } = this.listing;
    const old = entries.get(name);
    if (entries.size === 0 && this.claimed.size === 0) return { old, look: isWhole ? "sure" : "unsure" };
    const form = folded(name);
    // A source may list a name twice, or two that the target takes for one.
    const isRepeat = this.claimed.has(form);
    const twin = old ? name : this.twinOf(form);
    if (twin !== undefined) this.claimed.add(form);
    if (entries.delete(name)) return { old, look: old && kindOf(old) ? this.trust : "unsure" };
    if (twin === undefined) return { old, look: isWhole && !isRepeat ? "sure" : "unsure" };
    // Where case does not count, the twin is this very file, and no surplus.
    const found = await this.job.to.lstat(this.folder.pathOf(name)).catch(tolerate);
    if (found) entries.delete(twin);
    return { old: found, look: "sure" };
  }

  private twinOf(form: string): string | undefined {
    const { entries } = this.listing;
    if (entries.has(form)) return form;
    if (!this.unfolded) {
      this.unfolded = new Map();
      for (const name of entries.keys()) if (folded(name) !== name) this.unfolded.set(folded(name), name);
    }
    return this.unfolded.get(form);
  }
}
