export { registerMetrics } from './index.js';
