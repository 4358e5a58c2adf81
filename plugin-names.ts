// To import CommonJS, Node first scans the file for its export names. This one is quicker to scan than plugin.js.
export { queueTimePlugin } from './plugin.js'
