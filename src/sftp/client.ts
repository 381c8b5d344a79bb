// What `client.sftp()` gives: a server's files, by the names and error codes of Node's own fs.
import { dirname } from "node:path/posix";
import type { Readable, Writable } from "node:stream";
import { finished } from "node:stream/promises";
import { throwIfAborted } from "../base/async.js";
import { SshError, errorCode } from "../base/errors.js";
import type { Writer } from "../wire/writer.js";
import { FileError, aboutFile, badName, tolerate } from "./errors.js";
import { openHandle, sizeAttribute, whole } from "./file-handle.js";
import { childOf, isPlainName, pathText } from "./paths.js";
import { FXP, UNEXPLAINED, reasonFor } from "./protocol.js";
import { RemoteStore } from "./remote-store.js";
import type { RequestType, SftpRequests } from "./session.js";
import { Stats } from "./stats.js";
import { type Attributes, type Entry, type Kind, MAX_DEPTH, type OpenMode, kindOf } from "./store.js";
import { type Opened, WriteStream, readPieces, readStream } from "./streams.js";
import type * as Public from "./types.js";

type Encoded<Options> = BufferEncoding | (Options & { readonly encoding?: BufferEncoding | undefined });
/** The code of a failure, by what is found at the path. */
type Causes = Partial<Record<Kind | "anything", string>>;

const DEFAULT_MAX_BUFFER = 2 ** 30;
const REMOVALS_AT_ONCE = 64;
const OPEN_MODES = new Map<string, OpenMode>([
  ["w", "truncate"],
  ["wx", "create"],
  ["a", "append"],
  ["ax", "create"],
]);

const HARDLINK = "hardlink@openssh.com";
const STATVFS = "statvfs@openssh.com";

/** As in Node, a string is octal. */
const checkedMode = (mode: number | string): number =>
  whole(typeof mode === "string" && /^[0-7]+$/.test(mode) ? parseInt(mode, 8) : mode, 0o177777, "A mode") & 0o7777;
const seconds = (time: Date | number): number =>
  whole(Math.floor(time instanceof Date ? time.getTime() / 1000 : time), 0xffffffff, "A time in seconds");

export class SftpClient implements Public.FullSftp {
  readonly #store: RemoteStore;

  constructor(session: SftpRequests) {
    this.#store = new RemoteStore(session);
  }

  async stat(path: Public.FilePath): Promise<Public.FileStats> {
    return new Stats(await this.#store.stat(pathText(path)));
  }

  async lstat(path: Public.FilePath): Promise<Public.FileStats> {
    return new Stats(await this.#store.lstat(pathText(path)));
  }

  readdir(path: Public.FilePath, options?: { withFileTypes?: false; recursive?: boolean }): Promise<string[]>;
  readdir(path: Public.FilePath, options: { withFileTypes: true }): Promise<Public.FolderEntry[]>;
  async readdir(
    path: Public.FilePath,
    options?: { withFileTypes?: boolean; recursive?: boolean },
  ): Promise<(string | Public.FolderEntry)[]> {
    const { withFileTypes, recursive } = options ?? {};
    const entries = await (recursive ? this.#listTree(pathText(path), MAX_DEPTH) : this.#list(pathText(path)));
    return entries.map(({ name, attributes }) =>
      withFileTypes ? Object.assign(new Stats(attributes), { name }) : name,
    );
  }

  async mkdir(path: Public.FilePath, options?: number | { mode?: number; recursive?: boolean }): Promise<void> {
    const isMode = typeof options === "number" || typeof options === "string";
    const { mode = 0o777, recursive = false } = isMode ? { mode: options } : (options ?? {});
    const folder = pathText(path);
    const make = (): Promise<void> =>
      this.#store.mkdir(folder, checkedMode(mode)).catch(async (error: unknown) => {
        tolerate(error);
        if (recursive && kindOf((await this.#store.stat(folder).catch(tolerate)) ?? {}) === "folder") return;
        await this.#explain(error, folder, { anything: "EEXIST" });
      });
    try {
      await make();
    } catch (error) {
      if (!recursive || errorCode(error) !== "ENOENT" || dirname(folder) === folder) throw error;
      await this.mkdir(dirname(folder), { mode, recursive });
      await make();
    }
  }

  async rename(from: Public.FilePath, to: Public.FilePath): Promise<void> {
    const [source, target] = [pathText(from), pathText(to)];
    await this.#store.rename(source, target).catch(async (error: unknown) => {
      tolerate(error);
      const isFolder = kindOf(await this.#store.lstat(source)) === "folder";
      await this.#explain(
        error,
        target,
        isFolder ? { folder: "ENOTEMPTY", anything: "ENOTDIR" } : { folder: "EISDIR" },
      );
    });
  }

  async remove(path: Public.FilePath, { recursive = false, force = false } = {}): Promise<void> {
    // With a slash at its end, a link would be taken for the folder that it points to.
    const name = pathText(path).replace(/(?<=[^/])\/+$/, "");
    // No server removes these, but it would say so only after the folder had been emptied.
    if (/(^|\/)\.\.?$|^\/+$/.test(name)) {
      throw new FileError("EINVAL", name, 'Refused to remove "/", "." or ".."', this.#store.host);
    }
    const attributes = await this.#store.lstat(name).catch((error: unknown) => {
      if (!force || errorCode(error) !== "ENOENT") throw error;
    });
    if (attributes) await this.#remove(name, attributes, recursive ? MAX_DEPTH : undefined);
  }

  async symlink(target: Public.FilePath, path: Public.FilePath): Promise<void> {
    const link = pathText(path);
    await this.#store
      .symlink(pathText(target), link)
      .catch((error) => this.#explain(error, link, { anything: "EEXIST" }));
  }

  async readlink(path: Public.FilePath): Promise<string> {
    return this.#store.readlink(pathText(path));
  }

  async realpath(path: Public.FilePath): Promise<string> {
    return this.#store.realpath(pathText(path));
  }

  async chmod(path: Public.FilePath, mode: number): Promise<void> {
    await this.#store.setAttributes(pathText(path), { mode: checkedMode(mode) });
  }

  async utimes(path: Public.FilePath, atime: Date | number, mtime: Date | number): Promise<void> {
    await this.#store.setAttributes(pathText(path), { atime: seconds(atime), mtime: seconds(mtime) });
  }

  async chown(path: Public.FilePath, uid: number, gid: number): Promise<void> {
    const name = pathText(path);
    // As in Node, -1 keeps an id. SFTP can only set both.
    const old = uid === -1 || gid === -1 ? await this.#store.stat(name) : {};
    const id = (given: number, kept: number | undefined): number =>
      whole(given === -1 ? kept : given, 0xffffffff, "An id");
    await this.#store.setAttributes(name, { uid: id(uid, old.uid), gid: id(gid, old.gid) });
  }

  async truncate(path: Public.FilePath, length = 0): Promise<void> {
    const name = pathText(path);
    await this.#ask("status", FXP.SETSTAT, name, sizeAttribute(length)).catch((error) =>
      this.#explain(error, name, { folder: "EISDIR" }),
    );
  }

  async link(existing: Public.FilePath, path: Public.FilePath): Promise<void> {
    const name = pathText(path);
    await this.#ask("status", HARDLINK, pathText(existing), (fields) => fields.string(name)).catch((error) =>
      this.#explain(error, name, { anything: "EEXIST" }),
    );
  }

  async statfs(path: Public.FilePath): Promise<Public.FileSystemStats> {
    const { fields } = await this.#ask("extended", STATVFS, pathText(path), () => undefined);
    // The counts of blocks are in the second of the two sizes that come first.
    fields.uint64();
    const next = (): number => Number(fields.uint64());
    return { bsize: next(), blocks: next(), bfree: next(), bavail: next(), files: next(), ffree: next() };
  }

  async open(path: Public.FilePath, flags = "r", mode = 0o666): Promise<Public.FileHandle> {
    const name = pathText(path);
    return openHandle(this.#store, name, flags, checkedMode(mode)).catch((error) =>
      this.#explain(error, name, String(flags).includes("x") ? { anything: "EEXIST" } : { folder: "EISDIR" }),
    );
  }

  async appendFile(
    path: Public.FilePath,
    data: string | Uint8Array,
    options: Encoded<Public.WriteFileOptions> = {},
  ): Promise<void> {
    const { flag = "a", ...rest } = spelledOut(options);
    await this.writeFile(path, data, { flag, ...rest });
  }

  readFile(path: Public.FilePath, options?: Public.ReadFileOptions & { encoding?: undefined }): Promise<Buffer>;
  readFile(path: Public.FilePath, options: Encoded<Public.ReadFileOptions>): Promise<string>;
  async readFile(path: Public.FilePath, options: Encoded<Public.ReadFileOptions> = {}): Promise<Buffer | string> {
    const { encoding, signal, maxBuffer = DEFAULT_MAX_BUFFER } = spelledOut(options);
    const pieces: Buffer[] = [];
    let length = 0;
    for await (const piece of this.createReadStream(path, { signal }) as AsyncIterable<Buffer>) {
      pieces.push(piece);
      if ((length += piece.length) <= maxBuffer) continue;
      throw new SshError(
        "ELIMIT",
        aboutFile(this.#store.host, pathText(path), `Larger than maxBuffer, ${maxBuffer} bytes`),
      );
    }
    return encoding ? Buffer.concat(pieces).toString(encoding) : Buffer.concat(pieces);
  }

  async writeFile(
    path: Public.FilePath,
    data: string | Uint8Array,
    options: Encoded<Public.WriteFileOptions> = {},
  ): Promise<void> {
    const { encoding, ...rest } = spelledOut(options);
    if (typeof data !== "string" && !(data instanceof Uint8Array)) {
      throw new SshError("EUSAGE", "The data must be a string or bytes");
    }
    const bytes = typeof data === "string" ? Buffer.from(data, encoding) : data;
    await finished(this.createWriteStream(path, rest).end(bytes));
  }

  createReadStream(path: Public.FilePath, given: Encoded<Public.ReadStreamOptions> = {}): Readable {
    const [name, options] = [pathText(path), spelledOut(given)];
    const { start = 0, end = Infinity } = options;
    whole(start, Number.MAX_SAFE_INTEGER, "start");
    if (end !== Infinity) whole(end, Number.MAX_SAFE_INTEGER, "end");
    return readStream(this.#read(name, start, end + 1), options);
  }

  createWriteStream(
    path: Public.FilePath,
    options: Encoded<Public.WriteFileOptions & { start?: never }> = {},
  ): Writable {
    const { signal, encoding, start, mode = 0o666, flag = "w", flags = flag } = spelledOut(options);
    // A "+" adds reading, of which a write stream does none.
    const how = OPEN_MODES.get(String(flags).replace(/\+$/, ""));
    if (how === undefined) throw new SshError("EUSAGE", `flags must be "w", "wx", "a" or "ax", not "${flags}"`);
    if (start !== undefined) throw new SshError("EUSAGE", "A write stream takes no start: use open");
    throwIfAborted(signal);
    const stream = new WriteStream(this.#open(pathText(path), how, checkedMode(mode)), signal);
    return encoding && Buffer.isEncoding(encoding) ? stream.setDefaultEncoding(encoding) : stream;
  }

  close(): Promise<void> {
    this.#store.session.close();
    return Promise.resolve();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** A request whose first field is a path. */
  async #ask<Type extends "status" | "extended">(
    expected: Type,
    type: RequestType,
    path: string,
    fill: (fields: Writer) => unknown,
  ) {
    const { session, host } = this.#store;
    if (typeof type === "string" && !session.has(type))
      throw new FileError("ENOTSUP", path, `The server lacks ${type}`, host);
    return session.expect(expected, path, await session.send(type, (fields) => fill(fields.string(path))));
  }

  async *#read(path: string, start: number, end: number): AsyncGenerator<Buffer> {
    try {
      // Some servers let a file be read once, and count a stat of an open file as that read. So the size is asked first.
      const asking = this.#store.stat(path).catch(() => undefined);
      if (!this.#store.isOrdered) await asking;
      const [attributes, opened] = await Promise.all([asking, this.#open(path, "read")]);
      yield* readPieces(opened, attributes?.size ?? 0, start, end);
    } catch (error) {
      await this.#explain(error, path, { folder: "EISDIR" });
    }
  }

  async #open(path: string, how: OpenMode, mode?: number): Promise<Opened> {
    const causes = how === "create" ? { anything: "EEXIST" } : { folder: "EISDIR" };
    const opening = this.#store.open(path, how, mode).catch((error) => this.#explain(error, path, causes));
    const [file, limits] = await Promise.all([opening, this.#store.limits()]);
    // Some servers go by the position even when appending.
    const position = how === "append" ? ((await this.#store.stat(path).catch(tolerate))?.size ?? 0) : 0;
    return { file, limits, position };
  }

  async #list(path: string): Promise<Entry[]> {
    const all: Entry[] = [];
    try {
      for await (const entries of this.#store.list(path)) for (const entry of entries) all.push(entry);
    } catch (error) {
      await this.#explain(error, path, { file: "ENOTDIR", special: "ENOTDIR" });
    }
    // The caller will join these to a path of its own.
    const bad = all.find(({ name }) => !isPlainName(name));
    if (bad) throw badName(this.#store.host, path, bad.name);
    return all;
  }

  /** Each name is the path from `path` on. Links are not followed. */
  async #listTree(path: string, levels: number): Promise<Entry[]> {
    if (levels === 0) throw this.#tooDeep(path);
    const all = await this.#list(path);
    for (const { name } of all.filter(({ attributes }) => kindOf(attributes) === "folder")) {
      const folder = childOf(path, name);
      // Some servers list a link as what it points to.
      if (!this.#store.isOrdered && kindOf(await this.#store.lstat(folder)) !== "folder") continue;
      for (const entry of await this.#listTree(folder, levels - 1))
        all.push({ ...entry, name: childOf(name, entry.name) });
    }
    return all;
  }

  #tooDeep(path: string): SshError {
    return new SshError("ELIMIT", aboutFile(this.#store.host, path, `Folders nest deeper than ${MAX_DEPTH}`));
  }

  /** `levels` is how much deeper it may go; without it, a folder must be empty. */
  async #remove(path: string, attributes: Attributes, levels: number | undefined): Promise<void> {
    const store = this.#store;
    if (kindOf(attributes) !== "folder") return store.unlink(path);
    if (levels === 0) throw this.#tooDeep(path);
    if (levels !== undefined) {
      const paths = (await this.#list(path)).map(({ name }) => childOf(path, name));
      // Some servers list a link as what it points to. To unlink first never follows one.
      const kept: string[] = [];
      for (let at = 0; at < paths.length; at += REMOVALS_AT_ONCE) {
        const batch = paths.slice(at, at + REMOVALS_AT_ONCE);
        await Promise.all(batch.map((each) => store.unlink(each).catch(() => kept.push(each))));
      }
      for (const each of kept) await this.#remove(each, await store.lstat(each), levels - 1);
    }
    await store.rmdir(path).catch((error) => this.#explain(error, path, { folder: "ENOTEMPTY" }));
  }

  /** Version 3 has no status for these causes, so they are read from what is at the path. */
  async #explain(error: unknown, path: string, causes: Causes): Promise<never> {
    if (!(error instanceof FileError) || (error.code !== UNEXPLAINED && error.code !== "ENOENT")) throw error;
    const found = await (causes.anything ? this.#store.lstat(path) : this.#store.stat(path)).catch(tolerate);
    const code = found && (causes[kindOf(found) ?? "anything"] ?? causes.anything);
    throw code ? new FileError(code, path, reasonFor(code), error.host) : error;
  }
}

function spelledOut<Options extends object>(
  options: Encoded<Options> | null,
): Partial<Options> & { encoding?: BufferEncoding } {
  return typeof options === "string"
    ? ({ encoding: options } as Partial<Options> & { encoding: BufferEncoding })
    : (options ?? {});
}
