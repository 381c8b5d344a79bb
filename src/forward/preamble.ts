import type { Readable } from "node:stream";
import { SshError, toError } from "../base/errors.js";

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
