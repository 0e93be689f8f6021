/** Reads a failing source, and tells a bad sector from a source that is no longer there. */

import * as C from "../../ffi/constants.ts";
import { diskSequence } from "../../ffi/ioctl.ts";
import type { Address } from "../../ffi/memory.ts";
import { type Port, withDirectIo } from "../endpoint/port.ts";
import { readAt } from "../endpoint/source.ts";
import { callFailure, Failure, Status } from "../failure.ts";
import type { Watch } from "../tally.ts";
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
  port: Port;
  /** A file is read through the cache, for its read-ahead, until it first fails. */
  private directAfterError: boolean;
  private readonly layers: readonly Layer[];
  /** Negative for a file, and where the kernel does not number media. */
  private readonly sequence: number;

  /** `alignment` is what direct reads of this source must keep to. */
  constructor(
    port: Port,
    direct: boolean,
    private readonly alignment: number,
    private readonly watch: Watch,
  ) {
    this.port = port;
    this.sequence = port.kind === "disk" ? diskSequence(port.fd) : -1;
    this.layers = layersOf(port, watch);
    this.directAfterError = direct && port.kind === "file";
    if (direct && port.kind === "disk") this.goDirect();
  }

  /** Bytes read, or 0 if the read hit something bad. */
  read(at: Address, offset: number, length: number): number {
    const { name } = this.port;
    for (let tries = 1; ; tries++) {
      const got = readAt(this.port, at, length, BigInt(offset), this.watch);
      if (got > 0 && this.holdsSameMedium()) return got;
      if (got > 0) throw new SourceGone(name, offset, "the medium was changed");
      const sign = signOfLoss(this.layers, this.watch) ?? (got === 0 ? "it ends early" : undefined);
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
    return this.sequence < 0 || diskSequence(this.port.fd) === this.sequence;
  }

  private goDirect(): void {
    this.directAfterError = false;
    const direct = withDirectIo(this.port);
    if (direct.alignment > 0) this.port = { ...direct, alignment: this.alignment };
  }
}
