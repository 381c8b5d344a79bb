declare module "bcrypt-pbkdf" {
  /** Fills `key`. The result is 0, or -1 for arguments that are out of range. */
  export function pbkdf(
    passphrase: Buffer,
    passphraseLength: number,
    salt: Buffer,
    saltLength: number,
    key: Buffer,
    keyLength: number,
    rounds: number,
  ): number;
}
