// An sshd whose SFTP server each client chooses: OpenSSH's with other flags or fewer rights, or a picky one.
import * as fs from "node:fs";
import { after } from "node:test";
import { BEST_VERSION, OPENSSH_ROOTS, needs } from "../support/peers.js";
import { TSSH, run, scratch } from "../support/run.js";
import { startSshd } from "../support/sshd.js";

export const SFTP_SERVER = `${OPENSSH_ROOTS[BEST_VERSION]}/usr/lib/openssh/sftp-server`;
/** Words that take root's rights over files from a program. */
export const ORDINARY = ["setpriv", "--bounding-set=-dac_override,-dac_read_search,-chown,-fowner", "--groups=12346"];
export const AS_ORDINARY = needs("root", "setpriv:util-linux");

/**
 * It lasts for one test file. A client chooses with the flags that `serving(command)` gives.
 * Its `ordinarily(words)` runs tssh and that server without root's rights over files.
 */
export async function startChoosable() {
  const script = `${scratch()}/serve`;
  fs.writeFileSync(script, `#!/bin/sh\nexec \${SERVE:-${SFTP_SERVER}}\n`, { mode: 0o755 });
  const server = await startSshd({ config: `AcceptEnv SERVE\nSubsystem sftp ${script}\nMaxStartups 100` });
  after(server.stop);
  const flags = serving(`${ORDINARY.join(" ")} ${SFTP_SERVER}`);
  const ordinarily = (words) => run(ORDINARY[0], [...ORDINARY.slice(1), TSSH, ...server.args([...flags, ...words])]);
  return Object.assign(server, { ordinarily });
}

export const serving = (command) => ["-o", `SetEnv SERVE="${command}"`];
export const picky = (rules) =>
  serving(`${process.execPath} ${import.meta.dirname}/picky-sftp.js ${rules} ${SFTP_SERVER}`);
