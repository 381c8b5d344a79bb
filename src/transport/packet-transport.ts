export interface PacketReceiver {
  /** One payload, its message number first. The receiver may keep the buffer. It must not throw. */
  packet(payload: Buffer): void;
  /** There is room again after `send` returned false. */
  drain(): void;
  /** The peer ended the transport, or it failed. Called at most once, after the last packet. */
  close(error?: Error): void;
}

/** Carries the payloads of the SSH connection protocol (RFC 4254), whole and in order. */
export interface PacketTransport {
  /** Sets the receiver, in place of any before it, and starts delivery. Until then packets are held. */
  listen(receiver: PacketReceiver): void;
  /** Always takes the payload, which the caller must leave unchanged. False asks the caller to wait for `drain`. */
  send(payload: Buffer): boolean;
  /** Like `send` of the two parts joined, which saves bulk data a copy. It does not keep `body`. */
  sendParts?(head: Buffer, body: Buffer): boolean;
  /** Holds back packets, from the very next one, until `resume` or `listen`. */
  pause(): void;
  resume(): void;
  /** Sends what it has taken, if the peer takes it soon, and frees all that the transport holds. */
  close(): void | Promise<void>;
}
