// What `sftp.open` gives: a server's file, with reads and writes at a position, as in fs/promises.
import { SshError } from "../base/errors.js";
import type { Writer } from "../wire/writer.js";
import { readFully } from "./blocks.js";
import { FileError } from "./errors.js";
import { FXP, OPEN_FLAGS, reasonFor, writeAttributes } from "./protocol.js";
import { RemoteFile, type RemoteStore } from "./remote-store.js";
import { Stats } from "./stats.js";
import type * as Public from "./types.js";

const { read, update, truncate, create, append } = OPEN_FLAGS;
const FLAGS = new Map(
  Object.entries({
    ...{ r: read, "r+": update, w: truncate, "w+": truncate | read, wx: create, "wx+": create | read },
    ...{ a: append, "a+": append | read, ax: append | create, "ax+": append | create | read },
  }),
);
const SIZE_ONLY = 1;
const DEFAULT_READ_BYTES = 16384;
/** Reads or writes that one call has under way. */
const BLOCKS_AT_ONCE = 32;

export function whole(value: unknown, highest: number, what: string): number {
  if (typeof value === "number" && Number.isInteger(value) && value >= 0 && value <= highest) return value;
  throw new SshError("EUSAGE", `${what} must be a whole number from 0 to ${highest}, not ${String(value)}`);
}

/** Attributes that set a file's size. */
export function sizeAttribute(length: number): (fields: Writer) => Writer {
  const size = BigInt(whole(length, Number.MAX_SAFE_INTEGER, "A length"));
  return (fields) => fields.uint32(SIZE_ONLY).uint64(size);
}

export async function openHandle(
  store: RemoteStore,
  path: string,
  flags: string,
  mode: number,
): Promise<Public.FileHandle> {
  const bits = FLAGS.get(flags);
  if (bits === undefined) throw new SshError("EUSAGE", `flags must be one of ${[...FLAGS.keys()].join(", ")}`);
  const { session } = store;
  const opening = session.send(FXP.OPEN, (fields) =>
    writeAttributes(fields.string(path).uint32(bits), flags.startsWith("r") ? {} : { mode }),
  );
  const [reply, { blockBytes }] = await Promise.all([opening, store.limits()]);
  return new FileHandle(store, path, session.expect("handle", path, reply).handle, blockBytes, flags);
}

class FileHandle implements Public.FileHandle {
  readonly #file: RemoteFile;
  readonly #store: RemoteStore;
  readonly #path: string;
  readonly #handle: Buffer;
  readonly #blockBytes: number;
  readonly #flags: string;
  #position = 0;
  /** The calls under way. */
  readonly #calls = new Set<Promise<unknown>>();
  /** The last call that uses the file's own position. */
  #lastInTurn: Promise<unknown> = Promise.resolve();
  #closing: Promise<void> | undefined;

  constructor(store: RemoteStore, path: string, handle: Buffer, blockBytes: number, flags: string) {
    this.#file = new RemoteFile(store.session, path, handle);
    [this.#store, this.#path, this.#handle, this.#blockBytes, this.#flags] = [store, path, handle, blockBytes, flags];
  }

  async read<Bytes extends Uint8Array>(...given: unknown[]): Promise<{ bytesRead: number; buffer: Bytes }> {
    const [first = {}, ...rest] = given as [(Bytes | { buffer?: Bytes })?, ...unknown[]];
    const buffer = ArrayBuffer.isView(first)
      ? first
      : (first.buffer ?? (Buffer.alloc(DEFAULT_READ_BYTES) as unknown as Bytes));
    const { bytes, position } = spanOf(buffer, first === buffer ? rest : [first]);
    // OpenSSH would answer that there is no such file.
    if (!/[r+]/.test(this.#flags)) throw this.#badDescriptor();
    const bytesRead = await this.#inBlocks(bytes, position, false, async (block, at) => {
      let filled = 0;
      for (const piece of await readFully(this.#file, at, block.length)) filled += piece.copy(block, filled);
      return filled;
    });
    return { bytesRead, buffer };
  }

  async write<Data extends string | Uint8Array>(
    buffer: Data,
    ...rest: unknown[]
  ): Promise<{ bytesWritten: number; buffer: Data }> {
    const { bytes, position } =
      typeof buffer === "string"
        ? spanOf(Buffer.from(buffer, rest[1] as BufferEncoding), [{ position: rest[0] }])
        : spanOf(buffer, rest);
    if (this.#flags === "r") throw this.#badDescriptor();
    const appends = this.#flags.startsWith("a") && bytes.length > 0;
    const bytesWritten = await this.#inBlocks(bytes, position, appends, async (block, at) => {
      await this.#file.write(at, [block]);
      return block.length;
    });
    return { bytesWritten, buffer };
  }

  async stat(): Promise<Public.FileStats> {
    return new Stats(await this.#call(() => this.#file.stat()));
  }

  async truncate(length = 0): Promise<void> {
    const [{ session }, size] = [this.#store, sizeAttribute(length)];
    const reply = await this.#call(() => session.send(FXP.FSETSTAT, (fields) => size(fields.string(this.#handle))));
    session.expect("status", this.#path, reply);
  }

  close(): Promise<void> {
    return (this.#closing ??= Promise.allSettled(this.#calls).then(() => this.#file.close()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Resolves to how many bytes `move` moved before a block came short. */
  #inBlocks(
    bytes: Buffer,
    position: number | undefined,
    appends: boolean,
    move: (block: Buffer, at: number) => Promise<number>,
  ): Promise<number> {
    const work = async (): Promise<number> => {
      // Some servers go by the position even when appending.
      const start = appends ? ((await this.#file.stat()).size ?? 0) : (position ?? this.#position);
      let moved = 0;
      for (let isShort = false; !isShort && moved < bytes.length;) {
        const count = Math.min(BLOCKS_AT_ONCE, Math.ceil((bytes.length - moved) / this.#blockBytes));
        const offsets = Array.from({ length: count }, (_, index) => moved + index * this.#blockBytes);
        const moves = offsets.map((at) => move(bytes.subarray(at, at + this.#blockBytes), start + at));
        // After a failure, no request may still be using the caller's buffer.
        await Promise.allSettled(moves);
        for (const length of await Promise.all(moves)) {
          if (!isShort) moved += length;
          isShort ||= length < this.#blockBytes;
        }
      }
      if (position === undefined) this.#position = start + moved;
      return moved;
    };
    if (position !== undefined && !appends) return this.#call(work);
    return this.#call(() => (this.#lastInTurn = this.#lastInTurn.then(work, work)));
  }

  /** The server gives a closed handle's name to the next file that is opened, so nothing may be sent after the close. */
  #call<T>(work: () => Promise<T>): Promise<T> {
    if (this.#closing) throw this.#badDescriptor();
    const call = work().finally(() => this.#calls.delete(call));
    this.#calls.add(call);
    return call;
  }

  #badDescriptor(): FileError {
    return new FileError("EBADF", this.#path, reasonFor("EBADF"), this.#store.host);
  }
}

/** From `offset, length, position`, or an object of those. With no position, the file's own is meant. */
function spanOf(buffer: unknown, given: readonly unknown[]): { bytes: Buffer; position: number | undefined } {
  if (!ArrayBuffer.isView(buffer)) throw new SshError("EUSAGE", "The buffer must be bytes");
  const named = typeof given[0] === "object" && given[0] ? (given[0] as Public.Span) : undefined;
  const [offset, length, position] = named ? [named.offset, named.length, named.position] : given;
  const from = whole(offset ?? 0, buffer.byteLength, "offset");
  const room = buffer.byteLength - from;
  const at = typeof position === "bigint" ? Number(position) : (position ?? -1);
  return {
    bytes: Buffer.from(buffer.buffer, buffer.byteOffset + from, whole(length ?? room, room, "length")),
    position: at === -1 ? undefined : whole(at, Number.MAX_SAFE_INTEGER, "position"),
  };
}
