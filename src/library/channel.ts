import { ChannelStream } from "../connection/channel-stream.js";

/** An error that nobody listens for, such as that of a client's `close`, stays in `errored` and crashes nothing. */
export class LibraryChannel extends ChannelStream {
  constructor(...parameters: ConstructorParameters<typeof ChannelStream>) {
    super(...parameters);
    this.on("error", () => undefined);
  }
}
