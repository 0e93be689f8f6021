/** Reads a failing source, and tells a bad sector from a source that is no longer there. */

import * as C from "../../../ffi/constants.ts";
import { diskSequence } from "../../../ffi/ioctl.ts";
import type { Address } from "../../../ffi/memory.ts";
import { type OpenFile, withDirectIo } from "../../endpoint/file.ts";
import { readAt } from "../../endpoint/input.ts";
import { callFailure, Failure, Status } from "../../failure.ts";
import type { Reporter } from "../../reporting.ts";
import { type Layer, layersOf, signOfLoss } from "./presence.ts";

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

/** The link to the disk failed. That is often a passing fault, so the read is made again before it counts as failed. */
const LINK_ERRORS: readonly number[] = [C.ENOLINK, C.ENODEV];
const LINK_TRIES = 3;

export class SourceGone extends Failure {
  constructor(name: string, offset: number, sign: string) {
    super(Status.io, name, `the source is gone at byte ${offset} (${sign}); reconnect it and run again`);
  }
}

export class SectorReader {
  file: OpenFile;
  /** A file is read through the cache, for its read-ahead, until it first fails. */
  private directAfterError: boolean;
  private readonly layers: readonly Layer[];
  /** Negative for a file, and where the kernel does not number media. */
  private readonly sequence: number;

  /** `alignment` is what direct reads of this source must keep to. */
  constructor(
    file: OpenFile,
    direct: boolean,
    private readonly alignment: number,
    private readonly reporter: Reporter,
  ) {
    this.file = file;
    this.sequence = file.kind === "disk" ? diskSequence(file.fd) : -1;
    this.layers = layersOf(file, reporter);
    this.directAfterError = direct && file.kind === "file";
    if (direct && file.kind === "disk") this.goDirect();
  }

  /** Bytes read, or 0 if the read hit something bad. */
  read(at: Address, offset: number, length: number): number {
    const { name } = this.file;
    for (let tries = 1; ; tries++) {
      const got = readAt(this.file, at, length, BigInt(offset), this.reporter);
      if (got > 0 && this.holdsSameMedium()) return got;
      if (got > 0) throw new SourceGone(name, offset, "the medium was changed");
      const sign = signOfLoss(this.layers, this.reporter) ?? (got === 0 ? "it ends early" : undefined);
      if (sign !== undefined) throw new SourceGone(name, offset, sign);
      if (got === -C.ENOMEDIUM) throw new SourceGone(name, offset, callFailure("read", name, got).message);
      if (LINK_ERRORS.includes(-got) && tries < LINK_TRIES) continue;
      // A bridge may drop the link at one sector every time, and the rest of the disk is still to be had.
      if (got !== -C.ENOLINK && !MEDIUM_ERRORS.includes(-got)) throw callFailure("read", name, got);
      if (this.directAfterError) this.goDirect();
      return 0;
    }
  }

  /** Once anyone has opened a reader with another card in it, an old descriptor reads that card without an error. */
  private holdsSameMedium(): boolean {
    return this.sequence < 0 || diskSequence(this.file.fd) === this.sequence;
  }

  private goDirect(): void {
    this.directAfterError = false;
    const direct = withDirectIo(this.file);
    if (direct.alignment > 0) this.file = { ...direct, alignment: this.alignment };
  }
}
