/** `dj flash IMAGE DEVICE...` */
import { type Command, commandOf } from "../../cli/command.ts";
import { defineTable } from "../../cli/options.ts";
import { cautionOf, DISK_OPTIONS, diskReport, YES_OPTION } from "../../cli/shared-options.ts";
import { guardOutputs } from "../../device/guards.ts";
import { openInput } from "../../endpoint/open.ts";
import { runCopy } from "../../engine/copy.ts";
import { copyToDisks, type Plan, standardInput } from "../../plan.ts";
import { confirm } from "../../report/confirm.ts";
import { showDryRun } from "../../report/dry-run.ts";
import { resultLines } from "../../report/summary.ts";
import type { Reporter } from "../../tally.ts";
import { IMAGE_OPTIONS, type ImageOptions, imageOptionsOf, openImage } from "./inspect.ts";
import { localSource } from "./source.ts";
import { requireRoom, targetWarnings } from "./targets.ts";

const OPTIONS = defineTable({
  meta: { name: "flash", description: "write an image to disks, and verify them" },
  args: {
    image: {
      type: "positional",
      valueHint: "IMAGE",
      description: "raw, compressed, or in an archive; - is standard input",
    },
    device: { type: "positional", valueHint: "DEVICE...", description: "block devices to overwrite" },
    ...IMAGE_OPTIONS,
    "no-verify": { type: "boolean", description: "do not read the disks back" },
    ...YES_OPTION,
    ...DISK_OPTIONS,
  },
  examples: [["sudo dj flash os.img.xz /dev/sdX", "ask, write, sync and verify"]],
});

function run(base: Plan, options: ImageOptions, yes: boolean, reporter: Reporter): void {
  reporter.holdSignals();
  reporter.mayBlock();
  const image = openImage(localSource(openInput(base.input, reporter)), options, base, reporter);
  const { input, reading, stages, selection, title } = image;
  const plan: Plan = { ...base, reading, stages, selection };

  const claimed = guardOutputs(plan, input, reporter);
  if (plan.guards !== "forced") requireRoom(image, claimed);
  const warnings = [...image.warnings, ...targetWarnings(image, claimed)];
  if (!plan.dryRun) confirm(`About to write ${title} to`, claimed, yes, reporter, warnings);
  image.check();
  if (plan.dryRun) {
    for (const text of warnings) reporter.notice({ kind: "text", subject: undefined, text });
    for (const text of image.checked("check")) reporter.notice({ kind: "text", subject: input.name, text });
    showDryRun(plan, input, reporter);
    return;
  }

  reporter.result = runCopy(plan, input, claimed, reporter);
  const anyGood = reporter.result.outputs.some(({ ok }) => ok);
  const checked = anyGood ? image.checked("copy") : [];
  const checks = anyGood ? [`${title}: ${checked.join("; ") || "no checksum to check it against"}`] : [];
  reporter.summary = { lines: [...checks, ...resultLines(reporter, "wrote")], fields: { checked } };
}

export const flash: Command = commandOf(OPTIONS, (args) => {
  const [image, ...devices] = args.requireOperands();
  const options = imageOptionsOf(args);
  const plan = copyToDisks(standardInput(image), devices, !args.has("no-verify"), cautionOf(args));
  return {
    report: diskReport("flash", args),
    run: (reporter) => run(plan, options, args.has("yes"), reporter),
  };
});
