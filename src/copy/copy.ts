// A whole copy or sync: decides, as cp and scp do, where each source goes, and sees it through.
import { basename, dirname } from "node:path/posix";
import { SshError, errorCode } from "../base/errors.js";
import { FileError, aboutFile, tolerate } from "../sftp/errors.js";
import { childOf, digestOf, isPlainName, partialName, pathBelow } from "../sftp/paths.js";
import { reasonFor } from "../sftp/protocol.js";
import { RemoteStore } from "../sftp/remote-store.js";
import { type Attributes, type Store, kindOf } from "../sftp/store.js";
import { FileCopy, WORTH_A_LOOK_BYTES } from "./file.js";
import { type Item, Folder, MAX_SEARCHED_ENTRIES, lookAt, makeFolder, mayBeFolder } from "./folder.js";
import { type CopyRequest, type Job, jobFor } from "./job.js";
import { clearStrays } from "./partial-file.js";
import type { Results } from "./results.js";
import { STICKY } from "./rules.js";
import { refuseIfPlanted } from "./target-links.js";
import { TreeCopy } from "./tree.js";

interface Source {
  readonly path: string;
  readonly attributes: Attributes;
}

type Look = Awaited<ReturnType<typeof lookAt>>;

/** Such a name means what the descriptor is open on, even if that is a plain file. */
const DESCRIPTOR = /^\/(dev\/std(out|err)|(dev|proc\/\w+)\/fd\/\d+)$/;
/** For small files, only so much of the folder is searched for old partial files as takes no round trip of its own. */
const BRIEF_SEARCH_ENTRIES = 200;
/** The servers that have had that brief search. A program may upload thousands of files, one by one. */
const searchedHosts = new WeakSet<object>();

/** Failures go to the results. When it resolves, nothing is under way. */
export async function copy(request: CopyRequest, results: Results): Promise<void> {
  const { from, to, target, options = {} } = request;
  let job: Job | undefined;
  try {
    const foreseen = foresee(request);
    const [started, sources, seen] = await Promise.all([
      jobFor(request, results),
      Promise.all(request.sources.map((path) => look(from, path).catch(options.delete ? refuseSync : results.fail))),
      lookAtTarget(to, target),
      ...foreseen.values(),
    ]);
    job = started;
    results.throwIfStopped();
    const found = sources.filter((source) => source !== undefined);
    const [first] = found;
    if (first === undefined) return;
    if (from === to) await Promise.all(found.map((source) => refuseOverlap(request, source)));

    const isFolder = kindOf(first.attributes) === "folder";
    const isAlone = request.sources.length === 1 && !request.intoFolder;
    const meansFolder = !isAlone || target.endsWith("/") || !isPlainName(basename(target));
    // A drop box will not say what is there, so the words decide.
    const existing = seen !== "refused" ? seen : !to.isLocal && (meansFolder || isFolder) ? {} : undefined;
    const isOntoFolder = existing !== undefined && (seen === "refused" || kindOf(existing) === "folder");
    if (isFolder && options.sync) await mirror(job, first, target, existing);
    else if (isFolder && isAlone && (!existing || (await wasCutShort(job, first, target, existing)))) {
      await becomeFolder(job, first, target, existing);
    } else if (!isAlone || isFolder || target.endsWith("/") || isOntoFolder) {
      await copyInto(job, found, await rootFor(job, target, existing), foreseen);
    } else await becomeFile(job, first, target, existing, foreseen);
  } catch (error) {
    results.fail(error);
  } finally {
    job?.digests.close();
  }
}

/** Asks a server now for what one file's upload will need, so that a small one takes four round trips. */
function foresee({ to, sources, target, options = {} }: CopyRequest): Map<string, Promise<Look>> {
  if (!(to instanceof RemoteStore) || !to.isOrdered) return new Map();
  if (!options.dryRun && !options.inPlace) to.allowsRenaming(dirname(target)).catch(() => undefined);
  const paths = sources.length === 1 ? [target, ...sources.map((path) => childOf(target, basename(path)))] : [];
  return new Map(paths.map((path) => [path, lookAt(to, path, "lstat")]));
}

/** A server that refuses a stat may still say to an lstat that nothing is there. */
async function lookAtTarget(to: Store, path: string): Promise<Look> {
  const seen = await lookAt(to, path, "stat");
  if (seen !== "refused") return seen;
  return to.lstat(path).then(
    (attributes) => (kindOf(attributes) === "link" ? seen : attributes),
    (error: unknown) => tolerate(error) ?? (errorCode(error) === "ENOENT" ? undefined : seen),
  );
}

/** A link that the user names is followed. */
async function look(store: Store, path: string): Promise<Source> {
  const attributes = await store.stat(path);
  if (kindOf(attributes) === "special") throw new FileError("EINVAL", path, "Not a regular file", store.host);
  return { path, attributes: kindOf(attributes) === "link" ? {} : attributes };
}

function refuseSync(error: unknown): never {
  throw error instanceof FileError
    ? new SshError("EUSAGE", `${error.message}. Nothing was deleted`, { cause: error })
    : error;
}

async function refuseOverlap({ from, target, options }: CopyRequest, { path, attributes }: Source): Promise<void> {
  if (kindOf(attributes) !== "folder") return;
  const place = from
    .realpath(target)
    .catch(async () => childOf(await from.realpath(dirname(target)), basename(target)));
  const [source, goal] = await Promise.all([from.realpath(path), place].map((each) => each.catch(tolerate)));
  if (!source || !goal) return;
  if (pathBelow(source, goal) !== undefined) {
    throw new FileError("EINVAL", path, "A folder cannot be copied into itself", from.host);
  }
  if (options?.sync && pathBelow(goal, source) !== undefined) {
    throw new FileError("EINVAL", path, "The source of a sync cannot be inside its target", from.host);
  }
}

/** The target as a folder, which is made if it is missing. With `source`, it gets that one's mode and times. */
async function rootFor(job: Job, path: string, existing: Attributes | undefined, source?: Attributes): Promise<Folder> {
  const before = existing ?? (await makeFolder(job, path, source ?? {}));
  if (before && !mayBeFolder(before)) throw new FileError("ENOTDIR", path, reasonFor("ENOTDIR"), job.to.host);
  if (!before && job.options.dryRun) job.results.change("copy", "./");
  return new Folder(job, { path, shown: "", before, source });
}

async function itemFor(
  { path, attributes }: Source,
  folder: Folder,
  name: string,
  foreseen: Promise<Look> | undefined,
): Promise<Item> {
  const item = { source: path, attributes, folder, name, old: undefined };
  if (folder.isEmpty || !foreseen) return { ...item, look: folder.isEmpty ? "sure" : "unsure" };
  const old = await foreseen;
  return old === "refused" ? { ...item, look: old } : { ...item, old, look: "sure" };
}

/** Searches a folder for the partial files that these files' earlier copies left, while they are copied. */
function searchFor(job: Job, sources: readonly Source[], folder: Folder): Promise<void> | undefined {
  const sizes = sources.flatMap(({ attributes }) => (kindOf(attributes) === "folder" ? [] : (attributes.size ?? 0)));
  const isLarge = sizes.some((size) => size >= WORTH_A_LOOK_BYTES);
  const host = job.to instanceof RemoteStore ? job.to.session.host : job;
  if (sizes.length === 0 || job.options.dryRun || (!isLarge && searchedHosts.has(host))) return undefined;
  searchedHosts.add(host);
  const searching = folder.list(isLarge ? MAX_SEARCHED_ENTRIES : BRIEF_SEARCH_ENTRIES);
  return searching.then(() => clearStrays(job, folder)).catch(job.results.fail);
}

async function copyInto(
  job: Job,
  sources: Source[],
  root: Folder,
  foreseen: Map<string, Promise<Look>>,
): Promise<void> {
  const { results } = job;
  for (const round of roundsOf(sources)) {
    const searching = searchFor(job, round, root);
    const tree = new TreeCopy(job, root, searching);
    const add = async (source: Source): Promise<void> => {
      const [name, isFolder] = [basename(source.path), kindOf(source.attributes) === "folder"];
      if (!isPlainName(name)) return tree.plan.addContents(source.path);
      // A lone folder is where the rules start, so they do not apply to it.
      if ((sources.length > 1 || !isFolder) && !(await job.isWanted(source.path, name, isFolder))) return;
      tree.plan.checkName({ folder: root, name, source: source.path });
      await tree.plan.addNamed(await itemFor(source, root, name, foreseen.get(root.pathOf(name))));
    };
    for (const source of round) if (!results.fatal) await add(source).catch(results.fail);
    await tree.run().finally(() => searching);
    root.isEmpty = false;
  }
}

/** Sources that may claim the same name are not copied at the same time, so that the last one wins. */
function roundsOf(sources: readonly Source[]): Source[][] {
  const rounds: Source[][] = [];
  let names: Set<string> | undefined;
  for (const source of sources) {
    const name = basename(source.path);
    if (!names || names.has(name) || !isPlainName(name)) {
      rounds.push([]);
      names = new Set();
    }
    rounds.at(-1)?.push(source);
    names = isPlainName(name) ? names.add(name) : undefined;
  }
  return rounds;
}

async function mirror(job: Job, source: Source, target: string, existing: Attributes | undefined): Promise<void> {
  const root = await rootFor(job, target, existing, source.attributes);
  const tree = new TreeCopy(job, root);
  tree.plan.addContents(source.path);
  await tree.run();
  // It may be a disk that is not mounted, or a build that failed.
  if (job.options.delete && tree.plan.found === 0 && tree.plan.isWhole) {
    if (!root.facts.before && !job.options.dryRun) await job.to.rmdir(target).catch(tolerate);
    const { exclude = [], filter } = job.options;
    const reason = `The source is empty${exclude.length > 0 || filter ? ", or all of it is excluded" : ""}`;
    refuseSync(new FileError("ENOENT", source.path, reason, job.from.host));
  }
  await root.finish();
}

/**
 * An empty file that is in a new folder until the copy ends. Without it, the same command after a cut would find that
 * the target exists, and start again inside it.
 */
function markerOf({ from }: Job, source: Source, target: string): string {
  return childOf(target, partialName("", digestOf([1, from.identity, basename(source.path)])));
}

/** The marker's name can be foreseen, so it counts only if it belongs to whoever made the folder. */
async function wasCutShort(job: Job, source: Source, target: string, folder: Attributes): Promise<boolean> {
  const marker = await job.to.lstat(markerOf(job, source, target)).catch(tolerate);
  if (marker) return kindOf(marker) === "file" && marker.uid === folder.uid;
  // The cut may have come before the marker. So the folder is made sticky, as none is otherwise that others cannot write.
  if (kindOf(folder) !== "folder" || ((folder.mode ?? 0) & (STICKY | 0o002)) !== STICKY) return false;
  let isEmpty = true;
  const failure = await job.targetHandles.list(target, (batch) => (isEmpty = batch.length === 0));
  return isEmpty && !failure;
}

async function becomeFolder(job: Job, source: Source, target: string, existing: Attributes | undefined): Promise<void> {
  const { to, options, results } = job;
  const isBornSticky = !to.isLocal && to.isOrdered && !job.toWindows;
  const before = existing ?? (await makeFolder(job, target, source.attributes, isBornSticky ? STICKY : 0));
  if (before && !mayBeFolder(before)) throw new FileError("ENOTDIR", target, reasonFor("ENOTDIR"), to.host);
  if (!before && options.dryRun) results.change("copy", "./");
  const root = new Folder(job, { path: target, shown: "", before, source: source.attributes, isNew: true });
  const marker = markerOf(job, source, target);
  const mark = async (): Promise<void> => (await job.targetHandles.open(marker, "create", 0o600)).close();
  const isMarked = !options.dryRun && (await root.takesPartials());
  const marking = isMarked ? mark().catch(tolerate).catch(results.fail) : undefined;
  // Where order is kept, it need only be sent first.
  if (!isBornSticky) await marking;
  const tree = new TreeCopy(job, root);
  tree.plan.addContents(source.path);
  await tree.run().finally(() => marking);
  if (options.dryRun) return root.finish();
  try {
    await root.unlock();
    const unmarking = isMarked || before ? to.unlink(marker).catch(tolerate) : Promise.resolve();
    await (isBornSticky ? Promise.all([unmarking, root.finish()]) : unmarking.then(() => root.finish()));
  } catch (error) {
    // To fail now would ask for a second run, which might find no marker and nest.
    if (results.fatal ?? errorCode(error) === "EPROTOCOL") throw error;
    results.warn(
      aboutFile(to.host, target, "All of it has arrived, but the link was lost as its own mode was being set"),
    );
  }
}

async function becomeFile(
  job: Job,
  source: Source,
  target: string,
  existing: Attributes | undefined,
  foreseen: Map<string, Promise<Look>>,
): Promise<void> {
  const { to, options, results } = job;
  const isSpecial = existing !== undefined && (kindOf(existing) === "special" || DESCRIPTOR.test(target));
  const own = await (foreseen.get(target) ?? lookAt(to, target, "lstat"));
  // A link that the user names is followed, so it is the file behind it that is replaced.
  const isLink = existing !== undefined && !isSpecial && typeof own === "object" && kindOf(own) === "link";
  if (isLink) await refuseIfPlanted(job, target);
  const path = isLink ? await to.realpath(target) : target;
  const name = basename(path);
  if (!isPlainName(name)) throw new FileError("ENOENT", target, reasonFor("ENOENT"), to.host);
  if (!(await job.isWanted(source.path, basename(source.path), false))) return;
  const folder = new Folder(job, { path: path.slice(0, path.length - name.length), shown: "", before: {} });
  const item = await itemFor(source, folder, name, Promise.resolve(existing ?? own));
  if (!isSpecial) {
    const searching = searchFor(job, [source], folder);
    const tree = new TreeCopy(job, folder, searching);
    await tree.plan.addNamed(item);
    return tree.run().finally(() => searching);
  }
  if (options.dryRun) return results.change("copy", name);
  results.progress.totalFiles++;
  results.progress.totalBytes += source.attributes.size ?? 0;
  results.progress.totalsKnown = true;
  await new FileCopy(job, item).runOnDevice();
}
