/* What every program needs of Linux, without libbpf's headers. */

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define be16(value) __builtin_bswap16(value)
#define be32(value) __builtin_bswap32(value)
#define be64(value) __builtin_bswap64(value)
#else
#define be16(value) (value)
#define be32(value) (value)
#define be64(value) (value)
#endif

#define HELPER(result, name, ...) static result (*const name)(__VA_ARGS__) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(long, map_update_elem, void *map, const void *key, const void *value, __u64 flags);
HELPER(long, spin_lock, struct bpf_spin_lock *lock);
HELPER(long, spin_unlock, struct bpf_spin_lock *lock);
HELPER(long, skb_pull_data, void *skb, __u32 length);
HELPER(long, skb_load_bytes, void *skb, __u32 offset, void *to, __u32 length);
HELPER(long, skb_load_bytes_relative, void *skb, __u32 offset, void *to, __u32 length, __u32 start);
HELPER(long, skb_adjust_room, void *skb, __s32 growth, __u32 mode, __u64 flags);
HELPER(long, skb_change_tail, void *skb, __u32 length, __u64 flags);
HELPER(long, set_hash, void *skb, __u32 hash);
HELPER(long, redirect_neigh, __u32 ifindex, struct bpf_redir_neigh *via, int length, __u64 flags);
HELPER(long, skb_store_bytes, void *skb, __u32 offset, const void *from, __u32 length, __u64 flags);
HELPER(long, skb_change_head, void *skb, __u32 length, __u64 flags);
HELPER(long, skb_vlan_push, void *skb, __be16 protocol, __u16 tag);
HELPER(long, skb_vlan_pop, void *skb);
HELPER(long, check_mtu, void *skb, __u32 ifindex, __u32 *mtu, __s32 growth, __u64 flags);
HELPER(long, l4_csum_replace, void *skb, __u32 offset, __u64 from, __u64 to, __u64 flags);
HELPER(__u64, ktime_get_coarse_ns, void);
HELPER(__u64, ktime_get_ns, void);
HELPER(__u32, get_prandom_u32, void);
HELPER(long, clone_redirect, void *skb, __u32 ifindex, __u64 flags);
HELPER(__u32, get_smp_processor_id, void);
HELPER(long, redirect, __u32 ifindex, __u64 flags);
