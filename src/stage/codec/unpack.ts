/** Takes an image out of its packing. Unlike plain decompression, it leaves behind what publishers pack with one. */
import { addressOf } from "../../../ffi/memory.ts";
import type { Emit } from "../../base/memory.ts";
import { KiB } from "../../base/units.ts";
import { tailOf } from "../head.ts";
import type { Stage, StageContext } from "../stage.ts";
import { blamedStage, coderStage, progressByInput } from "./codec.ts";
import { GZIP } from "./gzip.ts";
import { codecNamed } from "./index.ts";
import { imageMember } from "./members.ts";

/** fwtool allows 30 KiB of metadata and 1 KiB of signature. */
const OPENWRT_TAIL: number = 64 * KiB;
const OPENWRT_TRAILER = 16;

/**
 * How many of the last bytes are the records that OpenWrt's fwtool appends. Each ends in `FWx0`, a CRC, a type, and
 * the length of the whole record.
 */
function openWrtRecords(tail: Buffer): number {
  let end = tail.length;
  while (end >= OPENWRT_TRAILER && tail.toString("latin1", end - OPENWRT_TRAILER, end - 12) === "FWx0") {
    const length = tail.readUInt32BE(end - 4);
    if (length < OPENWRT_TRAILER || length > end) break;
    end -= length;
  }
  return tail.length - end;
}

function withoutOpenWrtRecords(stage: Stage, { name, reporter }: StageContext): Stage {
  const tail = tailOf(OPENWRT_TAIL, stage.push);
  return {
    push: tail.push,
    drain: () => {
      const bytes = tail.bytes();
      const records = openWrtRecords(bytes);
      if (bytes.length > records) stage.push(addressOf(bytes), bytes.length - records);
      stage.drain();
      const text = `ends in ${records} bytes of OpenWrt's metadata and signature, which are neither written nor checked`;
      if (records > 0) reporter.notice({ kind: "text", subject: name, text });
    },
  };
}

/** With `sized`, the engine measures progress by what comes out. */
export function unpackStage(format: string, sized: boolean, emit: Emit, context: StageContext): Stage {
  const { name, reporter } = context;
  const codec = codecNamed(format);
  if (!codec) throw new Error(`no decoder for ${format}`);
  const checkpoint = (): void => reporter.checkpoint();
  const report = sized ? checkpoint : progressByInput(reporter);
  const stage =
    "decoder" in codec
      ? coderStage(codec.decoder(checkpoint, context.headOnly), emit, report)
      : codec.reader(imageMember(emit), report);
  return blamedStage(codec === GZIP ? withoutOpenWrtRecords(stage, context) : stage, name, format);
}
