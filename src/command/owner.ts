/** Hands files made under sudo or doas to the person who ran it. */
import { fchown, type Owner, userNamed } from "../../ffi/files.ts";
import type { Port } from "../endpoint/port.ts";
import { callFailure } from "../failure.ts";
import type { Watch } from "../tally.ts";

/** The mode of an image: it holds everything that was on the disk. */
export const PRIVATE = 0o600;

function invoker(): Owner | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const { SUDO_UID = "", SUDO_GID = "", DOAS_USER } = process.env;
  if (/^\d+ \d+$/.test(`${SUDO_UID} ${SUDO_GID}`)) return { uid: Number(SUDO_UID), gid: Number(SUDO_GID) };
  return DOAS_USER ? userNamed(DOAS_USER) : undefined;
}

/** Some file systems, FAT among them, have no owners to change. The file is still good. */
export function giveToInvoker(port: Port, watch: Watch): Port {
  const owner = invoker();
  const result = owner ? fchown(port.fd, owner) : 0;
  if (result < 0) {
    const text = `could not be given to user ${owner?.uid}: ${callFailure("open", undefined, result).message}`;
    watch.notice({ kind: "text", subject: port.name, text });
  }
  return port;
}
