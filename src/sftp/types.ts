// The public shapes of file access.
import type { Readable, Writable } from "node:stream";

/** In a string, each byte that is not UTF-8 stands as a lone surrogate, U+DC80 to U+DCFF. */
export type FilePath = string | Uint8Array;

/** What the server leaves out is 0. Times are whole seconds. */
export interface FileStats {
  readonly size: number;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly atime: Date;
  readonly mtime: Date;
  readonly atimeMs: number;
  readonly mtimeMs: number;
  isFile(): boolean;
  isDirectory(): boolean;
  isSymbolicLink(): boolean;
}

export interface FolderEntry extends FileStats {
  readonly name: string;
}

export interface ReadFileOptions {
  readonly signal?: AbortSignal;
  /** The most bytes, beyond which `readFile` rejects with ELIMIT. The default is 1 GiB. */
  readonly maxBuffer?: number;
}

export interface WriteFileOptions {
  readonly signal?: AbortSignal;
  /** For a file that is new. The server's umask applies. */
  readonly mode?: number;
  /** "w" replaces the contents, "wx" refuses a file that exists, and "a" appends. */
  readonly flags?: "w" | "wx" | "a";
  /** Another name for `flags`, as Node's `writeFile` has it. */
  readonly flag?: string;
}

export interface ReadStreamOptions {
  readonly signal?: AbortSignal;
  readonly encoding?: BufferEncoding;
  /** The first and the last byte to read. */
  readonly start?: number;
  readonly end?: number;
}

/** A server's files. Relative paths start where the server says, which is usually the home folder. */
export interface Sftp extends AsyncDisposable {
  stat(path: FilePath): Promise<FileStats>;
  lstat(path: FilePath): Promise<FileStats>;
  /** In the server's order, without "." and "..". */
  readdir(path: FilePath, options?: { readonly withFileTypes?: false }): Promise<string[]>;
  readdir(path: FilePath, options: { readonly withFileTypes: true }): Promise<FolderEntry[]>;
  mkdir(path: FilePath, options?: { readonly mode?: number; readonly recursive?: boolean }): Promise<void>;
  /** Replaces a file that is at `to`. */
  rename(from: FilePath, to: FilePath): Promise<void>;
  /** Removes a file, a link or an empty folder; with `recursive`, a folder and all in it. */
  remove(path: FilePath, options?: { readonly recursive?: boolean }): Promise<void>;
  /** Makes a link at `path` that points to `target`. */
  symlink(target: FilePath, path: FilePath): Promise<void>;
  readlink(path: FilePath): Promise<string>;
  realpath(path: FilePath): Promise<string>;
  chmod(path: FilePath, mode: number): Promise<void>;
  /** A number is seconds. */
  utimes(path: FilePath, atime: Date | number, mtime: Date | number): Promise<void>;
  readFile(path: FilePath, options?: ReadFileOptions & { readonly encoding?: undefined }): Promise<Buffer>;
  readFile(
    path: FilePath,
    options: BufferEncoding | (ReadFileOptions & { readonly encoding: BufferEncoding }),
  ): Promise<string>;
  /** Writes in place, as Node's does. `upload` is the way to replace a file in one step. */
  writeFile(
    path: FilePath,
    data: string | Uint8Array,
    options?: BufferEncoding | (WriteFileOptions & { readonly encoding?: BufferEncoding }),
  ): Promise<void>;
  createReadStream(path: FilePath, options?: ReadStreamOptions): Readable;
  /** It finishes once the server has taken every byte and closed the file. */
  createWriteStream(path: FilePath, options?: WriteFileOptions): Writable;
  /** Closes its files, and fails its calls with ECLOSED. The client's other users of SFTP go on. */
  close(): Promise<void>;
}

/** Sizes are in blocks of `bsize` bytes. `bavail` is what an ordinary user may still fill. */
export type FileSystemStats = Readonly<Record<"bsize" | "blocks" | "bfree" | "bavail" | "files" | "ffree", number>>;

/** A part of a buffer, and its place in the file. With no position, the call goes on where the last such call ended. */
export interface Span {
  readonly offset?: number | null;
  readonly length?: number | null;
  readonly position?: number | bigint | null;
}

type SpanArguments = [span?: Span] | [offset: Span["offset"], length?: Span["length"], position?: Span["position"]];

/** An open file. A read is short only at the file's end, and a write never is. */
export interface FileHandle extends AsyncDisposable {
  read<Bytes extends Uint8Array>(buffer: Bytes, ...span: SpanArguments): Promise<{ bytesRead: number; buffer: Bytes }>;
  read<Bytes extends Uint8Array = Buffer>(
    span?: Span & { readonly buffer?: Bytes },
  ): Promise<{ bytesRead: number; buffer: Bytes }>;
  write<Bytes extends Uint8Array>(
    buffer: Bytes,
    ...span: SpanArguments
  ): Promise<{ bytesWritten: number; buffer: Bytes }>;
  write(
    text: string,
    position?: number | null,
    encoding?: BufferEncoding,
  ): Promise<{ bytesWritten: number; buffer: string }>;
  stat(): Promise<FileStats>;
  truncate(length?: number): Promise<void>;
  /** Waits for the calls that are under way. */
  close(): Promise<void>;
}

/** What `client.sftp()` gives. `link` and `statfs` need OpenSSH's extensions, and fail with ENOTSUP without them. */
export interface FullSftp extends Sftp {
  /** With `recursive`, each name is the path from the folder on. Links are not followed. */
  readdir(
    path: FilePath,
    options?: { readonly withFileTypes?: false; readonly recursive?: boolean },
  ): Promise<string[]>;
  readdir(
    path: FilePath,
    options: { readonly withFileTypes: true; readonly recursive?: boolean },
  ): Promise<FolderEntry[]>;
  mkdir(path: FilePath, options?: number | { readonly mode?: number; readonly recursive?: boolean }): Promise<void>;
  createReadStream(path: FilePath, options?: BufferEncoding | ReadStreamOptions): Readable;
  createWriteStream(path: FilePath, options?: Parameters<Sftp["writeFile"]>[2]): Writable;
  /** With `force`, a path that does not exist is no error. */
  remove(path: FilePath, options?: { readonly recursive?: boolean; readonly force?: boolean }): Promise<void>;
  /** `flags` are Node's: "r", "r+", "w", "w+", "wx", "wx+", "a", "a+", "ax" or "ax+". */
  open(path: FilePath, flags?: string, mode?: number): Promise<FileHandle>;
  appendFile: Sftp["writeFile"];
  truncate(path: FilePath, length?: number): Promise<void>;
  chown(path: FilePath, uid: number, gid: number): Promise<void>;
  /** Makes a hard link at `path`. */
  link(existing: FilePath, path: FilePath): Promise<void>;
  statfs(path: FilePath): Promise<FileSystemStats>;
}
