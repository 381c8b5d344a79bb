import { connect, type Socket } from "node:net";
import { type Deferred, deferred } from "../base/deferred.js";
import { describeError, SshError } from "../base/errors.js";
import { Writer } from "../wire/writer.js";

const MAX_MESSAGE_BYTES = 256 * 1024;

/** Requests to an agent and its replies, each with its length first. One failure ends them all. */
export class AgentSocket {
  private readonly socket: Socket;
  private readonly waiting: Deferred<Buffer>[] = [];
  private input: Buffer = Buffer.alloc(0);
  private failure: SshError | undefined;

  constructor(path: string) {
    this.socket = connect({ path })
      .on("data", (chunk: Buffer) => this.take(chunk))
      .on("error", (error) => this.fail(new SshError("EUNAVAILABLE", describeError(error), { cause: error })))
      .on("close", () => this.fail(new SshError("EKEY", "communication with agent failed")));
  }

  async request(payload: Buffer, seconds: number): Promise<Buffer> {
    if (this.failure) throw this.failure;
    const reply = deferred<Buffer>();
    this.waiting.push(reply);
    this.socket.write(new Writer().string(payload).finish());
    const giveUp = (): void => this.fail(new SshError("EKEY", `the agent did not answer within ${seconds} seconds`));
    const timer = setTimeout(giveUp, seconds * 1000);
    return reply.promise.finally(() => clearTimeout(timer));
  }

  close(): void {
    this.fail(new SshError("ECLOSED", "the connection to the agent is closed"));
  }

  private take(chunk: Buffer): void {
    this.input = Buffer.concat([this.input, chunk]);
    while (this.input.length >= 4) {
      const length = this.input.readUInt32BE(0);
      if (length === 0 || length > MAX_MESSAGE_BYTES || this.waiting.length === 0) {
        return this.fail(new SshError("EKEY", "the agent's reply has an invalid format"));
      }
      if (this.input.length < 4 + length) return;
      this.waiting.shift()?.resolve(this.input.subarray(4, 4 + length));
      this.input = this.input.subarray(4 + length);
    }
  }

  private fail(error: SshError): void {
    this.failure ??= error;
    this.socket.destroy();
    for (const reply of this.waiting.splice(0)) reply.reject(this.failure);
  }
}
