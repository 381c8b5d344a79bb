import type { LogLevel } from "../base/logger.js";

/** Where a forward listens or connects. A listener's `host` is absent when the user gave none. */
export type Endpoint = { readonly host?: string; readonly port: number } | { readonly path: string };

export interface Forward {
  readonly side: "local" | "remote";
  readonly listen: Endpoint;
  /** Absent for SOCKS: `-D`, and `-R` with a port alone. */
  readonly target?: Endpoint;
}

export interface JumpHost {
  readonly user?: string;
  readonly host: string;
  readonly port?: number;
}

type Names = readonly string[];

/**
 * One destination's settings, with defaults filled in. Times are seconds unless named otherwise, "none" is
 * undefined, and paths have `~`, tokens and variables expanded. Commands, remoteCommand aside, are left for
 * their callers to expand. Algorithm lists hold only what tssh can do.
 */
export interface Settings {
  /** The destination as it was given (%n). */
  readonly host: string;
  /** The values of %C, %d, %h, %i, %j, %k, %L, %l, %n, %p, %r and %u, by letter. */
  readonly tokens: Readonly<Record<string, string>>;
  /** The remote command: the command line's, or else RemoteCommand. */
  readonly command: string | undefined;
  readonly hostName: string;
  readonly user: string;
  readonly port: number;
  readonly tag: string | undefined;
  readonly addressFamily: "any" | "inet" | "inet6";
  readonly bindAddress: string | undefined;
  readonly bindInterface: string | undefined;
  readonly connectTimeout: number | undefined;
  readonly connectionAttempts: number;
  readonly tcpKeepAlive: boolean;
  /** TOS bytes. */
  readonly ipQos: { readonly interactive: number | undefined; readonly bulk: number | undefined };
  readonly proxyCommand: string | undefined;
  /** In the order of travel; empty for none. */
  readonly proxyJump: readonly JumpHost[];
  readonly proxyUseFdpass: boolean;
  readonly serverAliveInterval: number;
  readonly serverAliveCountMax: number;
  readonly controlMaster: "no" | "yes" | "ask" | "auto" | "autoask";
  readonly controlPath: string | undefined;
  /** Undefined for "no"; 0 is for ever. */
  readonly controlPersist: number | undefined;
  readonly ciphers: Names;
  readonly macs: Names;
  readonly kexAlgorithms: Names;
  readonly hostKeyAlgorithms: Names;
  /** False when the user's own list fixes the order, so that known key types are not moved first. */
  readonly hostKeyOrderIsDefault: boolean;
  readonly caSignatureAlgorithms: Names;
  readonly pubkeyAcceptedAlgorithms: Names;
  readonly hostbasedAcceptedAlgorithms: Names;
  readonly compression: boolean;
  /** 0 leaves each to the default. */
  readonly rekeyLimit: { readonly bytes: number; readonly seconds: number };
  readonly warnWeakCrypto: boolean;
  readonly versionAddendum: string | undefined;
  readonly strictHostKeyChecking: "yes" | "no" | "ask" | "accept-new";
  readonly userKnownHostsFile: Names;
  readonly globalKnownHostsFile: Names;
  readonly knownHostsCommand: string | undefined;
  readonly revokedHostKeys: string | undefined;
  readonly hostKeyAlias: string | undefined;
  readonly checkHostIp: boolean;
  readonly noHostAuthenticationForLocalhost: boolean;
  readonly requiredRsaSize: number;
  readonly fingerprintHash: "md5" | "sha1" | "sha256" | "sha384" | "sha512";
  readonly visualHostKey: boolean;
  readonly hashKnownHosts: boolean;
  readonly updateHostKeys: "yes" | "no" | "ask";
  readonly verifyHostKeyDns: "yes" | "no" | "ask";
  readonly batchMode: boolean;
  readonly preferredAuthentications: Names | undefined;
  readonly pubkeyAuthentication: "yes" | "no" | "unbound" | "host-bound";
  readonly passwordAuthentication: boolean;
  readonly kbdInteractiveAuthentication: boolean;
  readonly kbdInteractiveDevices: string | undefined;
  readonly hostbasedAuthentication: boolean;
  readonly enableSshKeysign: boolean;
  readonly numberOfPasswordPrompts: number;
  /** `explicit` is false for the default identities and those of the system's file. */
  readonly identityFile: readonly { readonly path: string; readonly explicit: boolean }[];
  readonly certificateFile: readonly { readonly path: string; readonly explicit: boolean }[];
  readonly identitiesOnly: boolean;
  /** The agent's socket: from IdentityAgent, or else SSH_AUTH_SOCK. */
  readonly identityAgent: string | undefined;
  readonly addKeysToAgent: { readonly mode: "no" | "yes" | "ask" | "confirm"; readonly lifetime: number };
  readonly pkcs11Provider: string | undefined;
  /** "internal", a library's path, or undefined for none. */
  readonly securityKeyProvider: string | undefined;
  readonly passwordCommand: string | undefined;
  readonly passphraseCommand: string | undefined;
  readonly otpCommand: string | undefined;
  readonly gssapiAuthentication: boolean;
  readonly gssapiDelegateCredentials: boolean;
  readonly gssapiKeyExchange: boolean;
  readonly gssapiKexAlgorithms: Names;
  readonly gssapiTrustDns: boolean;
  readonly gssapiRenewalForcesRekey: boolean;
  readonly gssapiClientIdentity: string | undefined;
  readonly gssapiServerIdentity: string | undefined;
  readonly gssapiLibrary: string | undefined;
  readonly requestTty: "auto" | "no" | "yes" | "force";
  readonly sessionType: "default" | "none" | "subsystem";
  readonly stdinNull: boolean;
  readonly forkAfterAuthentication: boolean;
  readonly sendEnv: Names;
  readonly setEnv: readonly (readonly [name: string, value: string])[];
  readonly localCommand: string | undefined;
  readonly permitLocalCommand: boolean;
  /** The byte. */
  readonly escapeChar: number | undefined;
  readonly enableEscapeCommandline: boolean;
  /** The interval in milliseconds; 0 is off. */
  readonly obscureKeystrokeTiming: number;
  readonly channelTimeout: readonly { readonly pattern: string; readonly seconds: number }[];
  /** LocalForward and DynamicForward, then RemoteForward; empty under ClearAllForwardings. */
  readonly forwards: readonly Forward[];
  readonly gatewayPorts: boolean;
  readonly exitOnForwardFailure: boolean;
  /** Undefined allows any; a part that is "*" matches all. */
  readonly permitRemoteOpen: readonly { readonly host: string; readonly port: number | "*" }[] | undefined;
  readonly streamLocalBindMask: number;
  readonly streamLocalBindUnlink: boolean;
  /** The socket of the agent to forward; undefined when forwarding is off or there is no agent. */
  readonly forwardAgent: string | undefined;
  readonly forwardX11: boolean;
  readonly forwardX11Trusted: boolean;
  readonly forwardX11Timeout: number;
  readonly xAuthLocation: string | undefined;
  readonly tunnel: "no" | "point-to-point" | "ethernet";
  readonly tunnelDevice: { readonly local: number | "any"; readonly remote: number | "any" };
  readonly logLevel: LogLevel;
  readonly logVerbose: Names;
  readonly syslogFacility: string;
}
