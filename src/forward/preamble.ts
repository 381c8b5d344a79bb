// Reads the message that opens a forwarded stream, such as a SOCKS request, before the stream is joined to its target.
import type { Socket } from "node:net";
import { type Readable, Duplex } from "node:stream";
import { SshError, toError } from "../base/errors.js";
import type { Channel } from "../connection/channel.js";
import { splice } from "../connection/splice.js";

/** A value and the number of bytes that it took up, or undefined while more are needed. */
export type Parsed<T> = { readonly value: T; readonly length: number } | undefined;

export function refusal(cause: string): SshError {
  return new SshError("EFORWARD", cause);
}

/**
 * Reads the message that opens a stream, and leaves the stream paused with the rest unread.
 * `parse` bounds the buffer: it must throw rather than ask for more without end.
 */
export function readPreamble<T>(stream: Readable, parse: (bytes: Buffer) => Parsed<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    let bytes: Buffer = Buffer.alloc(0);
    const stop = (): void => void stream.pause().off("data", take).off("end", ended).off("close", ended);
    const fail = (error: Error): void => {
      stop();
      reject(error);
    };
    const ended = (): void => fail(new SshError("ECLOSED", "the connection ended before its request was complete"));
    const take = (chunk: Buffer): void => {
      bytes = Buffer.concat([bytes, chunk]);
      try {
        const parsed = parse(bytes);
        if (parsed === undefined) return;
        stop();
        if (parsed.length < bytes.length) stream.unshift(bytes.subarray(parsed.length));
        resolve(parsed.value);
      } catch (error) {
        fail(toError(error));
      }
    };
    if (stream.readable) stream.on("data", take).on("end", ended).on("close", ended).resume();
    else ended();
  });
}

/**
 * A channel whose opening bytes are read here before it is joined to a socket. The window is not reopened
 * meanwhile, so it bounds what is held.
 */
export class HeldChannel extends Duplex {
  private received = 0;
  private peerEnded = false;

  constructor(private readonly channel: Channel) {
    super({ read: () => undefined });
    const end = (): void => {
      this.peerEnded = true;
      this.push(null);
    };
    channel.attach({
      data: (chunk) => {
        this.received += chunk.length;
        this.push(chunk);
      },
      eof: end,
      drain: () => undefined,
      close: end,
    });
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, done: () => void): void {
    this.channel.write(chunk);
    done();
  }

  /** Joins the channel to `socket`, which first gets all that is still unread. */
  spliceTo(socket: Socket): void {
    // Without a size, Node 26, Bun and Deno give only the first chunk.
    const unread = (this.read(this.readableLength) as Buffer | null) ?? Buffer.alloc(0);
    splice(this.channel, socket);
    socket.write(unread, () => this.channel.consumed(this.received));
    if (!this.channel.open) socket.end(() => socket.destroy());
    else if (this.peerEnded) socket.end();
  }
}
