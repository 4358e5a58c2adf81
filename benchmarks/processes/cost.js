import { cpuNs, mainThreadNs } from '../support/cpu.js'
import { createDriver } from '../support/driver.js'

const input = JSON.parse(process.argv[2])
const { run } = await createDriver(input)
// In steps, so that the flush that ends a run is as warm as the rest.
for (let done = 0; done < input.warmUp; done += 100_000) await run(100_000)
const before = { all: cpuNs(), main: mainThreadNs() }
const expected = await run(input.samples)
const ns = (cpuNs() - before.all) / input.samples
const mainNs = (mainThreadNs() - before.main) / input.samples
const result = { ns, helperNs: Math.max(0, ns - mainNs), expected }

// Started by hand, as under a profiler, it has no parent to tell.
if (process.send) process.send(result)
else process.stdout.write(`${JSON.stringify(result)}\n`, () => process.exit())
