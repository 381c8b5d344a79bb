// This machine's file system.
import * as raw from "node:fs";
import * as fs from "node:fs/promises";
import { promisify } from "node:util";
import { bytesToText, textToBytes } from "../base/text.js";
import { describeError, errorCode } from "../base/errors.js";
import { paths, system } from "../platform/index.js";
import { FileError } from "../sftp/errors.js";
import { childOf } from "../sftp/paths.js";
import {
  type Attributes,
  type Entry,
  type Limits,
  type OpenFile,
  type OpenMode,
  type Store,
  lengthOf,
} from "../sftp/store.js";

const BLOCK_BYTES = 256 * 1024;
/** To hand a read this short to a thread costs more than the read. */
const QUICK_READ_BYTES = 16 * 1024;
const BATCH_ENTRIES = 128;
const { O_APPEND, O_CREAT, O_EXCL, O_NOCTTY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } =
  raw.constants;

// Bare descriptors take half the processor time that FileHandles do, which shows with small files.
const [open, close, lstat] = [promisify(raw.open), promisify(raw.close), promisify(raw.lstat)];
const read = promisify(raw.read);
// Not by promisify, whose result for this call has another shape in Deno.
const writev = (fd: number, pieces: Buffer[], position: number | undefined): Promise<number> =>
  new Promise((resolve, reject) =>
    raw.writev(fd, pieces, position ?? null, (error, written) => (error ? reject(error) : resolve(written))),
  );
const [fchown, fchmod, futimes] = [promisify(raw.fchown), promisify(raw.fchmod), promisify(raw.futimes)];

const FLAGS: Record<OpenMode, number> = {
  // A file that has become a FIFO since it was listed must not hold a thread for ever.
  read: O_RDONLY | O_NONBLOCK,
  create: O_WRONLY | O_CREAT | O_EXCL,
  update: O_RDWR | O_NOFOLLOW,
  write: O_WRONLY | O_NOFOLLOW,
  truncate: O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW,
  append: O_WRONLY | O_CREAT | O_APPEND,
};

/** A path that the user gave, as a copy spells it. */
export function localPath(path: string): string {
  return paths.withSlashes(paths.native(path));
}

/** Deno puts U+FFFD for a byte that is not UTF-8, even in a Buffer. It would so read, write or delete another file. */
const LOSES_BYTES = process.versions.deno !== undefined;

/** A name that is read as text has U+FFFD for each byte that is not UTF-8. */
const isDoubtful = (name: string): boolean => name.includes("\ufffd");
const notUtf8 = (path: string): FileError => new FileError("EILSEQ", path, "Deno cannot use a name that is not UTF-8");

/** Bun does not take bytes everywhere, so bytes are given only for a path that is not UTF-8. */
function forNode(path: string): string | Buffer {
  if (!/[\udc80-\udcff]/u.test(path)) return path;
  if (LOSES_BYTES) throw notUtf8(path);
  return textToBytes(path);
}

function failure(path: string, error: unknown): FileError {
  return new FileError(errorCode(error) ?? "EIO", path, describeError(error));
}

function about<T>(path: string, work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => Promise.reject(failure(path, error)));
}

function attributesOf({ size, mode, uid, gid, atimeMs, mtimeMs, ctimeMs, ino }: raw.Stats): Attributes {
  return { size, mode, uid, gid, atime: atimeMs / 1000, mtime: mtimeMs / 1000, inode: ino, ctimeMs };
}

type Settable = Pick<fs.FileHandle, "chown" | "chmod" | "utimes">;

async function apply(to: Settable, { uid, gid, mode, mtime, atime = mtime }: Attributes): Promise<void> {
  if (uid !== undefined && gid !== undefined) await to.chown(uid, gid);
  if (atime !== undefined && mtime !== undefined) await to.utimes(atime, mtime);
  if (mode !== undefined) await to.chmod(mode);
}

class LocalFile implements OpenFile {
  /** One write at a time, so that a file that is cut short has no gap. */
  private writing = Promise.resolve();

  constructor(
    private readonly path: string,
    private readonly fd: number,
    private readonly spare: Buffer[],
    private readonly how: OpenMode,
  ) {}

  async read(position: number, length: number): Promise<Buffer[]> {
    const isLarge = length > BLOCK_BYTES / 2;
    const space = isLarge ? (this.spare.pop() ?? Buffer.allocUnsafeSlow(BLOCK_BYTES)) : Buffer.allocUnsafe(length);
    const reading =
      length <= QUICK_READ_BYTES
        ? new Promise<number>((resolve) => resolve(raw.readSync(this.fd, space, 0, length, position)))
        : read(this.fd, space, 0, length, position).then(({ bytesRead }) => bytesRead);
    const bytesRead = await about(this.path, reading);
    return bytesRead === 0 ? [] : [space.subarray(0, bytesRead)];
  }

  recycle(pieces: readonly Buffer[]): void {
    for (const { buffer } of pieces) if (buffer.byteLength === BLOCK_BYTES) this.spare.push(Buffer.from(buffer));
  }

  write(position: number, pieces: readonly Buffer[]): Promise<void> {
    return (this.writing = this.writing.then(() => about(this.path, this.writeAll(position, pieces))));
  }

  /** The system has an open file's attributes at hand, so this is not worth a thread's turn. */
  stat(): Promise<Attributes> {
    return about(this.path, new Promise((resolve) => resolve(attributesOf(raw.fstatSync(this.fd)))));
  }

  setAttributes(attributes: Attributes): Promise<void> {
    const { fd } = this;
    const byDescriptor: Settable = {
      chown: (uid, gid) => fchown(fd, uid, gid),
      chmod: (mode) => fchmod(fd, mode),
      utimes: (atime, mtime) => futimes(fd, atime, mtime),
    };
    const setting = this.writing.then(() => about(this.path, apply(byDescriptor, attributes)));
    this.writing = setting.catch(() => undefined);
    return setting;
  }

  /** To be called once, with no read under way. */
  async close(): Promise<void> {
    if (this.how === "read") return raw.closeSync(this.fd);
    await this.writing.catch(() => undefined);
    await about(this.path, close(this.fd));
  }

  private async writeAll(position: number, pieces: readonly Buffer[]): Promise<void> {
    for (let at = position, rest = pieces; ;) {
      // What is appended to may be a pipe, which has no positions.
      const bytesWritten = await writev(this.fd, rest as Buffer[], this.how === "append" ? undefined : at);
      if (bytesWritten === lengthOf(rest)) return;
      at += bytesWritten;
      rest = [Buffer.concat(rest).subarray(bytesWritten)];
    }
  }
}

export class LocalStore implements Store {
  readonly host = undefined;
  readonly identity = "local";
  readonly isLocal = true;
  readonly isOrdered = true;
  /** Memory that was used a moment ago is far quicker to fill than fresh memory. */
  private readonly spare: Buffer[] = [];

  limits(): Promise<Limits> {
    return Promise.resolve({ blockBytes: BLOCK_BYTES, openFiles: Infinity, windowBytes: 0, isFar: false });
  }

  isWindows(): Promise<boolean> {
    return Promise.resolve(system === "windows");
  }

  async stat(path: string): Promise<Attributes> {
    return attributesOf(await about(path, fs.stat(forNode(path))));
  }

  async lstat(path: string): Promise<Attributes> {
    return attributesOf(await about(path, lstat(forNode(path))));
  }

  async *list(path: string, _onClosing?: unknown, namesSuffice = false): AsyncGenerator<Entry[]> {
    // One that cannot be looked at has no attributes, and its failure shows when it is used.
    const entryFor = async (name: string): Promise<Entry> => ({
      name,
      attributes: await this.lstat(childOf(path, name)).catch(() => ({})),
    });
    const listed = await about(path, fs.readdir(forNode(path)));
    // A name that was changed leads nowhere, or to a file that is listed a second time.
    const isLost = (name: string): boolean =>
      isDoubtful(name) && (listed.indexOf(name) !== listed.lastIndexOf(name) || !raw.existsSync(childOf(path, name)));
    const lost = new Set(LOSES_BYTES ? listed.filter(isLost) : []);
    const names =
      !LOSES_BYTES && listed.some(isDoubtful)
        ? (await about(path, fs.readdir(forNode(path), "buffer"))).map((name) => bytesToText(Buffer.from(name)))
        : listed.filter((name) => !lost.has(name));
    const attributes = {};
    for (let at = 0; at < names.length; at += BATCH_ENTRIES) {
      const batch = names.slice(at, at + BATCH_ENTRIES);
      yield namesSuffice ? batch.map((name) => ({ name, attributes })) : await Promise.all(batch.map(entryFor));
    }
    // The listing must not count as whole, or a sync would delete the other side's copy of what was left out.
    const [first] = lost;
    if (first !== undefined) throw notUtf8(childOf(path, first));
  }

  async open(path: string, how: OpenMode, mode?: number): Promise<OpenFile> {
    const fd = await about(path, open(forNode(path), FLAGS[how] | O_NOCTTY, mode));
    return new LocalFile(path, fd, this.spare, how);
  }

  async mkdir(path: string, mode: number): Promise<void> {
    await about(path, fs.mkdir(forNode(path), mode));
  }

  async setAttributes(path: string, attributes: Attributes): Promise<void> {
    const name = forNode(path);
    const byName: Settable = {
      chown: (uid, gid) => fs.chown(name, uid, gid),
      chmod: (mode) => fs.chmod(name, mode),
      utimes: (atime, mtime) => fs.utimes(name, atime, mtime),
    };
    return about(path, apply(byName, attributes));
  }

  async setLinkTimes(path: string, { mtime, atime = mtime }: Attributes): Promise<void> {
    if (atime !== undefined && mtime !== undefined) await about(path, fs.lutimes(forNode(path), atime, mtime));
  }

  async readlink(path: string): Promise<string> {
    return paths.withSlashes(bytesToText(Buffer.from(await about(path, fs.readlink(forNode(path), "buffer")))));
  }

  async realpath(path: string): Promise<string> {
    return paths.withSlashes(bytesToText(Buffer.from(await about(path, fs.realpath(forNode(path), "buffer")))));
  }

  async symlink(target: string, path: string): Promise<void> {
    return about(path, fs.symlink(forNode(target), forNode(path)));
  }

  async rename(from: string, to: string): Promise<void> {
    return about(from, fs.rename(forNode(from), forNode(to)));
  }

  async unlink(path: string): Promise<void> {
    return about(path, fs.unlink(forNode(path)));
  }

  async rmdir(path: string): Promise<void> {
    return about(path, fs.rmdir(forNode(path)));
  }

  explain(error: unknown): Promise<unknown> {
    return Promise.resolve(error);
  }
}
