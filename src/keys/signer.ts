/** Holds the private half of one key: in memory, in an agent or in a device. */
export interface Signer {
  /**
   * Gives a signature in SSH's encoding. `algorithm` is never a certificate's name.
   * An SshError of code EKEY or EUNAVAILABLE makes the login go on to the next key.
   */
  sign(data: Buffer, algorithm: string): Promise<Buffer>;
}
