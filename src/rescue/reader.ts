/** Reads a failing source, and tells a bad sector from a source that is no longer there. */
import * as C from "../../ffi/constants.ts";
import { stat } from "../../ffi/files.ts";
import { deviceSize } from "../../ffi/ioctl.ts";
import type { Address } from "../../ffi/memory.ts";
import { hasGone } from "../device/guard.ts";
import { type Port, sameFile, withDirectIo } from "../endpoint/port.ts";
import { readAt } from "../endpoint/source.ts";
import { callFailure, Failure, Status } from "../failure.ts";
import type { Watch } from "../tally.ts";

/** What the block layer and file systems return for data that cannot be read. Anything else is not about sectors. */
const MEDIUM_ERRORS: readonly number[] = [
  C.EIO,
  C.ENODATA,
  C.EILSEQ,
  C.EBADMSG,
  C.EREMOTEIO,
  C.ETIMEDOUT,
  C.EUCLEAN,
];

export class SectorReader {
  port: Port;
  /** A file is read through the cache, for its read-ahead, until it first fails. */
  private directAfterError: boolean;

  /** `alignment` is what direct reads of this source must keep to. */
  constructor(
    port: Port,
    direct: boolean,
    private readonly alignment: number,
    private readonly watch: Watch,
  ) {
    this.port = port;
    this.directAfterError = direct && port.kind === "file";
    if (direct && port.kind === "disk") this.goDirect();
  }

  /** Bytes read, or 0 if the read hit something bad. */
  read(at: Address, offset: number, length: number): number {
    const got = readAt(this.port, at, length, BigInt(offset), this.watch);
    if (got > 0) return got;
    if (got === 0 || !MEDIUM_ERRORS.includes(-got) || this.hasVanished()) {
      const cause = got === 0 ? "it ends early" : callFailure("read", undefined, got).message;
      throw new Failure(
        Status.io,
        this.port.name,
        `the source is gone at byte ${offset} (${cause}); reconnect it and run again`,
      );
    }
    if (this.directAfterError) this.goDirect();
    return 0;
  }

  private goDirect(): void {
    this.directAfterError = false;
    const direct = withDirectIo(this.port);
    if (direct.alignment > 0) this.port = { ...direct, alignment: this.alignment };
  }

  private hasVanished(): boolean {
    const { path = "", fd, kind, size, stat: opened } = this.port;
    const found = stat(path);
    if (typeof found === "number" || !sameFile(found, opened)) return true;
    return kind === "disk" && (deviceSize(fd) !== size || hasGone(opened.device));
  }
}
