import type { Context } from "../base/context.js";
import { SshError } from "../base/errors.js";
import type { Settings } from "../config/settings.js";
import { Agent, type SessionBinding } from "../keys/agent.js";
import { signatureAlgorithmsFor } from "../keys/signature.js";
import type { PublicKey } from "../keys/types.js";
import { IdentityFile, type KeyAccess, readPublicKey } from "./identity-file.js";
import type { Identity } from "./identity.js";
import type { Secrets } from "./secrets.js";

/** Finds the keys of one login, in files and in the agent, and puts them in ssh's order. */
export class Keyring implements KeyAccess {
  agent: Agent | undefined;
  private files: Promise<Identity[]> | undefined;

  constructor(
    readonly settings: Settings,
    readonly context: Context,
    readonly secrets: Secrets,
  ) {}

  /** Starts on all that can be done before the host is known. It asks nothing and runs no command. */
  prepare(): void {
    if (this.files) return;
    const { identityAgent } = this.settings;
    if (identityAgent !== undefined) this.agent = new Agent(identityAgent);
    this.files = this.loadFiles();
    this.files.catch(() => undefined);
  }

  /** The agent hides the keys that are not meant for the host of `binding`. */
  async identities(binding?: SessionBinding): Promise<Identity[]> {
    this.prepare();
    const [files = [], held] = await Promise.all([this.files, this.listAgent(binding)]);
    const named: Identity[] = [];
    const unnamed: Identity[] = [];
    const rest = [...files];
    for (const identity of held) {
      const at = rest.findIndex(({ key }) => key && identity.key?.blob.equals(key.blob));
      const [file] = at < 0 ? [] : rest.splice(at, 1);
      if (file) named.push({ ...identity, name: file.name, explicit: file.explicit });
      else if (!this.settings.identitiesOnly) unnamed.push(identity);
    }
    const fromAgent = [...named, ...unnamed];
    const others = this.settings.pkcs11Provider === undefined ? rest : await this.withTokenKeys(rest, fromAgent);
    const all = this.namedCertificatesFirst([...fromAgent, ...others]);
    return all.map((identity) => withPrivateHalf(identity, all)).filter((identity) => this.isAllowed(identity));
  }

  close(): void {
    this.agent?.close();
  }

  private namedCertificatesFirst(identities: Identity[]): Identity[] {
    const paths = this.settings.certificateFile.map(({ path }) => path);
    const rank = ({ key, name }: Identity): number =>
      key?.certificate && paths.includes(name) ? paths.indexOf(name) : paths.length;
    return identities.sort((one, other) => rank(one) - rank(other));
  }

  private async withTokenKeys(files: Identity[], fromAgent: Identity[]): Promise<Identity[]> {
    return (await import("./token-identities.js")).withTokenKeys(files, fromAgent, this.settings, this.context);
  }

  private async loadFiles(): Promise<Identity[]> {
    const { identityFile, certificateFile } = this.settings;
    const identities: Identity[] = [];
    for (const { path, explicit } of identityFile) {
      const file = await IdentityFile.load(path, explicit, this);
      this.context.log.debug(`identity file ${path} type ${file.key?.type ?? -1}`);
      identities.push(file);
      if (certificateFile.length > 0) continue;
      const key = readPublicKey(`${path}-cert`) ?? readPublicKey(`${path}-cert.pub`);
      if (key?.certificate) identities.push(certifiedBy(file, { name: path, explicit, key }));
    }
    for (const { path, explicit } of certificateFile) {
      const file = await IdentityFile.load(path, explicit, this);
      if (file.key?.certificate) identities.push(file);
      else this.context.log.debug(`certificate file ${path} holds no certificate`);
    }
    return identities;
  }

  private async listAgent(binding: SessionBinding | undefined): Promise<Identity[]> {
    const { agent } = this;
    if (agent === undefined) return [];
    try {
      const [, keys] = await Promise.all([binding && agent.bind(binding), agent.list()]);
      this.context.log.debug(`agent returned ${keys.length} keys`);
      return keys.map(({ key, comment }) => {
        const open = () => Promise.resolve({ key, signer: agent.signer(key) });
        return { name: comment, source: "agent", explicit: false, key, open };
      });
    } catch (error) {
      if (!(error instanceof SshError)) throw error;
      // A socket that is left over from an agent long gone is common, and ssh passes over it in silence.
      const level = error.code === "EUNAVAILABLE" || error.code === "ECLOSED" ? "DEBUG1" : "INFO";
      this.context.log.write(level, `Cannot use the agent at ${this.settings.identityAgent}: ${error.message}`);
      return [];
    }
  }

  private isAllowed({ key, name, source }: Identity): boolean {
    const objection = key && objectionTo(key, source, this.settings);
    if (objection) this.context.log.debug(`Skipping ${key.type} key ${name} - ${objection}`);
    return !objection;
  }
}

export function objectionTo(key: PublicKey, source: Identity["source"], settings: Settings): string | undefined {
  if (key.certificate?.kind === "host") return "not a user certificate";
  if (!signatureAlgorithmsFor(key).some((name) => settings.pubkeyAcceptedAlgorithms.includes(name))) {
    return "corresponding algorithm not in PubkeyAcceptedAlgorithms";
  }
  if (key.plainType === "ssh-rsa" && key.bits < settings.requiredRsaSize) return "shorter than RequiredRSASize";
  if (key.plainType.startsWith("sk-") && source === "file" && settings.securityKeyProvider === undefined) {
    return "no SecurityKeyProvider has been specified";
  }
  return undefined;
}

/** A certificate is signed for by the identity that has its key, or failing that by the file that it is named after. */
function withPrivateHalf(identity: Identity, all: readonly Identity[]): Identity {
  const { key, name, explicit, source } = identity;
  if (key?.certificate === undefined || source !== "file") return identity;
  const holder =
    all.find((other) => other.key?.blob.equals(key.plainBlob)) ??
    all.find((other) => !other.key && [`${other.name}-cert`, `${other.name}-cert.pub`].includes(name));
  return holder ? certifiedBy(holder, { name, explicit, key }) : identity;
}

function certifiedBy(holder: Identity, certificate: Pick<Identity, "name" | "explicit" | "key">): Identity {
  return {
    ...certificate,
    source: "file",
    open: () => holder.open(),
    openUnattended: async () => holder.openUnattended?.(),
  };
}

export function allowsKeys({ pubkeyAuthentication, preferredAuthentications }: Settings): boolean {
  return pubkeyAuthentication !== "no" && (preferredAuthentications?.includes("publickey") ?? true);
}
