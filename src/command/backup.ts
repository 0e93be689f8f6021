/** `dj backup DEVICE IMAGE` */
import { bytesOf } from "../../ffi/bytes.ts";
import { S_IFREG } from "../../ffi/constants.ts";
import { baseName } from "../base/paths.ts";
import { oneOf } from "../base/quote.ts";
import { exactSize } from "../base/units.ts";
import { type Command, commandOf } from "../cli/command.ts";
import { defineTable } from "../cli/options.ts";
import { cautionOf, DISK_OPTIONS, diskReport } from "../cli/shared-options.ts";
import { requireMedium } from "../device/guards.ts";
import { claimSource } from "../device/in-use.ts";
import { refuseNewFileAmongDevices } from "../device/placement.ts";
import { type OpenFile, sameFile, sectorSizeOf } from "../endpoint/file.ts";
import { openStorage } from "../endpoint/open.ts";
import { giveToInvoker, PRIVATE } from "../endpoint/owner.ts";
import { volumeOf } from "../endpoint/peek.ts";
import {
  alreadyExists,
  createTemporary,
  type Entry,
  entryAt,
  fill,
  occupantOf,
  putInPlace,
  temporaryFor,
} from "../endpoint/replace.ts";
import { runCopy } from "../engine/copy.ts";
import { dataFailure, Failure, Status } from "../failure.ts";
import { sha256sumLine } from "../image/checksums.ts";
import { type PartitionTable, readPartitionTable } from "../image/partitions.ts";
import { sectorSizeOfMbr } from "../image/signatures.ts";
import { durableCopy, exactly, namedFile, type Plan } from "../plan.ts";
import { showDryRun } from "../report/dry-run.ts";
import { elapsed } from "../report/summary.ts";
import { CODECS, ENCODING_CODECS } from "../stage/codec/index.ts";
import type { Reporter } from "../tally.ts";

const SUFFIXES: string = oneOf(ENCODING_CODECS.map(({ suffix }) => `.${suffix}`));

const OPTIONS = defineTable({
  meta: { name: "backup", description: "save a disk as an image, with its checksum" },
  args: {
    device: { type: "positional", valueHint: "DEVICE", description: "the disk to read" },
    image: {
      type: "positional",
      valueHint: "IMAGE",
      description: `compressed if named ${SUFFIXES}; else sparse`,
    },
    used: { type: "boolean", description: "stop after the last partition" },
    ...DISK_OPTIONS,
  },
  examples: [["sudo dj backup --used /dev/sdX card.img.zst", "also writes card.img.zst.sha256"]],
});

function refuseTakenName(entry: Entry, source: OpenFile, mayReplace: boolean): void {
  const { path } = entry;
  const found = occupantOf(entry);
  if (!found) return;
  if (found.type !== S_IFREG || sameFile(found, source.stat)) {
    throw new Failure(Status.refused, path, "already exists, and is the source or not a regular file");
  }
  if (!mayReplace) throw alreadyExists(path);
}

/** A disk's own sector size is the least that is taken: an adapter may show 4096-byte sectors as 512. */
function tableOf(source: OpenFile, reporter: Reporter): { table: PartitionTable | undefined; sector: number } {
  const volume = volumeOf(source, reporter);
  const own = sectorSizeOf(source);
  const table = readPartitionTable(volume.peek, volume.size, own);
  if (table?.kind !== "MBR") return { table, sector: own };
  const shown = sectorSizeOfMbr(volume);
  if (shown === undefined && source.kind === "file") {
    throw new Failure(
      Status.data,
      source.name,
      "--used cannot tell from what the partitions hold whether its MBR counts in sectors of 512 or 4096 bytes",
      { advice: ["Back it up without --used, or from a loop device made with 'losetup --sector-size'."] },
    );
  }
  const sector = Math.max(own, shown ?? own);
  return { table: readPartitionTable(volume.peek, volume.size, sector), sector };
}

/** How much `--used` keeps, and what that leaves out. */
function usedPart(source: OpenFile, reporter: Reporter): { length: bigint; note: string } {
  const size = Number(source.size);
  const { table, sector } = tableOf(source, reporter);
  const ends = table?.partitions.map(({ start, length }) => start + length) ?? [];
  if (!table || table.damaged || ends.length === 0) {
    throw dataFailure(
      source.name,
      `--used needs partitions, and it has ${table?.damaged ? "a damaged GPT" : "no MBR or GPT that lists any"}`,
    );
  }
  const end = Math.max(...ends);
  if (end > size)
    throw dataFailure(source.name, `its partitions reach to byte ${end}, past its end; back it up without --used`);
  const spare = table.kind === "GPT" ? ", with the backup GPT; after restoring, 'sgdisk -e' rebuilds that" : "";
  const note =
    end === size
      ? "left out nothing"
      : `left out ${exactSize(size - end)} after the last ${table.kind} partition${spare}`;
  const assumed =
    table.kind === "MBR" && (source.kind === "file" || sector !== sectorSizeOf(source))
      ? `, taking its sectors as ${sector} bytes`
      : "";
  return { length: BigInt(end), note: `--used ${note}${assumed}` };
}

function run(base: Plan, image: string, used: boolean, reporter: Reporter): void {
  const sidecar = `${image}.sha256`;
  const [partialImage, partialSidecar] = [temporaryFor(image, "image"), temporaryFor(image, "sha256")];
  reporter.holdSignals([partialImage, partialSidecar]);
  reporter.mayBlock();
  const force = base.guards === "forced";
  const source = openStorage(base.input, reporter);
  const size = requireMedium(source, Status.refused);
  if (!force) refuseNewFileAmongDevices(image);
  const imageEntry = entryAt(image, reporter);
  const sidecarEntry = { ...imageEntry, path: sidecar };
  refuseTakenName(imageEntry, source, force);
  refuseTakenName(sidecarEntry, source, true);
  if (!force) claimSource(source, reporter);
  const part = used ? usedPart(source, reporter) : undefined;
  const length = part?.length ?? size;
  const plan = { ...base, reading: exactly(base.reading, length) };
  if (plan.dryRun) {
    if (part) reporter.notice({ kind: "text", subject: source.name, text: part.note });
    showDryRun(plan, source, reporter);
    return;
  }

  const create = (path: string, entry: Entry): OpenFile =>
    giveToInvoker(createTemporary(path, entry, PRIVATE, reporter), reporter);
  const result = runCopy(plan, source, [create(partialImage, imageEntry)], reporter);
  const [digest] = result.digests;
  if (!digest || !reporter.succeeding()) {
    reporter.summary = { lines: [`${image}: no image was saved`], fields: {} };
    return;
  }
  fill(create(partialSidecar, sidecarEntry), [bytesOf(`${sha256sumLine(digest, baseName(image))}\n`)], reporter);
  putInPlace(partialImage, imageEntry, force, reporter);
  putInPlace(partialSidecar, sidecarEntry, true, reporter);
  reporter.result = result;
  const packed = plan.stages.length > 0 ? `, compressed to ${exactSize(reporter.tally.bytesOut)}` : "";
  reporter.summary = {
    lines: [
      `${image}: saved ${exactSize(length)} of ${source.name} in ${elapsed(reporter)}${packed}`,
      ...(part ? [`${image}: ${part.note}`] : []),
      `${sidecar}: ${digest.hex}`,
    ],
    fields: { checksumFile: sidecar, bytesLeftOut: size - length },
  };
}

export const backup: Command = commandOf(OPTIONS, (args) => {
  const [device = "", image = ""] = args.requireOperands();
  if (image === "-" || baseName(image) === "")
    throw args.misuse(image, "IMAGE must name a file; 'dj -i DEVICE' writes to a pipe");
  const codec = CODECS.find(({ suffix }) => image.toLowerCase().endsWith(`.${suffix}`));
  if (codec ? !codec.encoder : /\.(7z|lz4)$/i.test(image))
    throw args.misuse(image, `dj compresses only as ${SUFFIXES}`);
  const base = durableCopy(namedFile(device), [namedFile(image)], cautionOf(args));
  const plan: Plan = {
    ...base,
    stages: codec ? [{ kind: "compress", codec: codec.name }] : [],
    writing: { ...base.writing, holes: codec ? "none" : "punch" },
    checks: { ...base.checks, hashes: ["sha256"] },
  };
  return {
    report: diskReport("backup", args),
    run: (reporter) => run(plan, image, args.has("used"), reporter),
  };
});
